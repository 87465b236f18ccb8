"""Checks that fail a copy now, and not after its bytes have crossed the network."""

import errno
import os
import stat

from quickcast_app.agent.disk.root import Cursor, lstat
from quickcast_app.errors import QuickCastError
from quickcast_app.paths import show
from quickcast_app.text.units import format_size


def check_destination(cursor: Cursor, is_folder: bool, may_delete: bool) -> None:
    above, _, name = cursor.top.rpartition(b"/")
    parent, missing = cursor.nearest_folder(above)
    found = None if missing else lstat(parent, name)
    if found and stat.S_ISLNK(found.st_mode):
        raise OSError(errno.ELOOP, "it is a symbolic link, which is never followed")
    if found and stat.S_ISDIR(found.st_mode) != is_folder and not may_delete:
        raise OSError(errno.EEXIST, f"a {'file' if is_folder else 'folder'} of that name is in the way")
    stays = found and is_folder and stat.S_ISDIR(found.st_mode)
    if not stays and not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
        raise OSError(errno.EACCES, "no permission to write in its folder")


def check_space(cursor: Cursor, staging: bytes, size: int, inodes: int) -> None:
    """The destination and the staging folder may be on two filesystems."""
    for path in (staging, cursor.top):
        try:
            folder, missing = cursor.nearest_folder(path)
        except NotADirectoryError:
            folder, missing = cursor.nearest_folder(path.rpartition(b"/")[0])
        disk = os.fstatvfs(folder)
        if disk.f_blocks and size > (free := disk.f_bavail * disk.f_frsize):
            lack = f"{format_size(size)}, and {format_size(free)} is free"
        elif disk.f_files and inodes and inodes + missing > disk.f_favail:
            lack = f"{inodes + missing:,} inodes, and {disk.f_favail:,} are free"
        else:
            continue
        raise QuickCastError(f"cannot write {show(cursor.top)}: no space: it needs {lack}")
