"""A copy's mode, time, group and ACL."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from quickcast_app.transport.manifest import Entry, EntryKind

_REFUSALS = {errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.EOVERFLOW}
_DEFAULT_ACL, _ACCESS_ACL = "system.posix_acl_default", "system.posix_acl_access"
_COARSEST_TIME = 2 * 10**9  # FAT's, in nanoseconds


class Defaults(NamedTuple):
    """What a folder gives to the files that are made in it."""

    group: int
    acl: bytes | None

    @classmethod
    def of(cls, folder: int) -> "Defaults":
        found = os.fstat(folder)
        try:
            acl = os.getxattr(folder, _DEFAULT_ACL)
        except OSError:
            acl = None
        return cls(found.st_gid if found.st_mode & stat.S_ISGID else os.getegid(), acl)

    def apply(self, file: int, made_under: "Defaults") -> None:
        """Makes a file from another folder look as if it had been made in this one."""
        if self.group != made_under.group:
            os.fchown(file, -1, self.group)
        if self.acl:
            os.setxattr(file, _ACCESS_ACL, self.acl)
        elif made_under.acl and _ACCESS_ACL in os.listxattr(file):
            os.removexattr(file, _ACCESS_ACL)


def set_mode_and_time(descriptor: int, entry: Entry) -> bool:
    """Returns whether they hold: a filesystem may refuse them, ignore them, or have a narrower range of times."""
    found, mode = os.fstat(descriptor), entry.mode
    if entry.kind == EntryKind.FOLDER:
        mode |= found.st_mode & stat.S_ISGID  # that bit is the receiver's own choice
    if (stat.S_IMODE(found.st_mode), found.st_mtime_ns) == (mode, entry.modified):
        return True
    if stat.S_IMODE(found.st_mode) != mode:
        with tolerating_refusal():
            os.fchmod(descriptor, mode)
    if found.st_mtime_ns != entry.modified:
        with tolerating_refusal():
            os.utime(descriptor, ns=(found.st_atime_ns, entry.modified))
    found = os.fstat(descriptor)
    return stat.S_IMODE(found.st_mode) == mode and abs(found.st_mtime_ns - entry.modified) <= _COARSEST_TIME


@contextlib.contextmanager
def tolerating_refusal() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
