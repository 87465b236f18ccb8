"""Remembers files' hashes under their stamps, so that neither end reads an unchanged file again."""

import contextlib
import os
import time
import zlib

import msgspec

from quickcast_app.agent.files import write_all
from quickcast_app.agent.root import Cursor, Root, list_folder, lstat
from quickcast_app.agent.slices import NoDescriptors
from quickcast_app.paths import STATE_FOLDER
from quickcast_app.transport.manifest import clamp_time, digest

HASHES = STATE_FOLDER + b"/hashes-1"  # the number is the format's version
WORTH_CACHING = 1 << 16  # bytes of content; less is hashed sooner than its hashes are fetched
_FINE_TICK, _COARSE_TICK = 20_000_000, 2 * 10**9  # of a filesystem's clock, in nanoseconds
_MAX_UNSAVED = 8

Stamp = tuple[int, int, int, int]  # size, modification time, change time, inode
KnownHashes = dict[bytes, tuple[Stamp, bytes]]


def stored_name(path: bytes) -> bytes:
    return digest(path)[:16].hex().encode()


def stamp_of(found: os.stat_result) -> Stamp:
    return found.st_size, clamp_time(found.st_mtime_ns), clamp_time(found.st_ctime_ns), found.st_ino


def is_settled(stamp: Stamp) -> bool:
    """Whether any later write will change the stamp. One in the same tick of the filesystem's clock would not."""
    changed = stamp[2]
    return time.time_ns() - changed > (_FINE_TICK if changed % 10**9 else _COARSE_TICK)


def is_backdated(stamp: Stamp) -> bool:
    """Whether a write even in this tick would show, unless its author also put the time back within the tick."""
    _, modified, changed, _ = stamp
    return bool(changed % 10**9) and changed - modified > _FINE_TICK


class HashCache:
    """It only saves time, so any fault in it gives no hashes."""

    def __init__(self, root: Root) -> None:
        self._root = root
        self._unsaved: dict[bytes, bytes] = {}  # the latest few that a read-only root could not take

    def load(self, top: bytes, block_size: int) -> KnownHashes:
        """The hashes from the last time that `top` was sent or received."""
        try:
            if not (data := self._unsaved.get(top)):
                with (
                    Cursor(self._root, HASHES) as cursor,
                    open(cursor.file(stored_name(top)), "rb", closefd=False) as file,
                ):
                    data = file.read()
            size, known = msgspec.msgpack.decode(zlib.decompress(data), type=tuple[int, KnownHashes])
        except (OSError, zlib.error, ValueError):
            return {}
        return known if size == block_size else {}

    def save(self, top: bytes, block_size: int, known: KnownHashes) -> None:
        data = zlib.compress(msgspec.msgpack.encode((block_size, known)), 1)
        self._unsaved.pop(top, None)
        try:
            with Cursor(self._root, HASHES) as cursor:
                cursor.folder(create_mode=0o700)
                # A torn write fails zlib's checksum when it is loaded.
                write_all(cursor.file(stored_name(top), os.O_WRONLY | os.O_CREAT | os.O_TRUNC), data, 0)
        except OSError:
            self._unsaved = dict([*self._unsaved.copy().items(), (top, data)][-_MAX_UNSAVED:])

    def renew(self, top: bytes) -> None:
        """Keeps hashes that are still right from being swept."""
        with contextlib.suppress(OSError), Cursor(self._root, HASHES) as cursor:
            os.utime(cursor.file(stored_name(top)))

    def sweep(self, max_age: float) -> None:
        with contextlib.suppress(OSError, NoDescriptors), Cursor(self._root, HASHES) as cursor:
            folder = cursor.folder()
            for name in list_folder(folder):
                if (found := lstat(folder, name)) and found.st_mtime < time.time() - max_age:
                    os.unlink(name, dir_fd=folder)
