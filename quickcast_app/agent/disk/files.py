"""System calls on files that Python lacks, or that need a loop."""

import contextlib
import ctypes
import errno
import os
from concurrent.futures import ThreadPoolExecutor, wait

from blake3 import blake3

from quickcast_app.manifest.chunks import next_data
from quickcast_app.manifest.spool import write_all
from quickcast_app.transport.ranges import Range

_STEP = 1 << 20
_RENAME_EXCHANGE = _SYNC_FILE_RANGE_WRITE = 2
_WRITE_BACK_BYTES, _CACHED_STRETCHES = 1 << 22, 16
_LEAST_SHARE = 16  # ranges
_CORES = min(4, len(os.sched_getaffinity(0)))
_hashers = ThreadPoolExecutor(_CORES, "hash")
_libc = ctypes.CDLL(None, use_errno=True)
# statfs's numbers for ext4, XFS, Btrfs, F2FS, ZFS, tmpfs and overlayfs. Most FUSE servers never hear of a syncfs.
_HONOUR_SYNCFS = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x2FC12FC1, 0x01021994, 0x794C7630}
_CANNOT_SHARE = {errno.EXDEV, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EPERM}


def hash_range(file: int, start: int, end: int) -> bytes:
    hasher = blake3()
    for offset in range(start, end, _STEP):
        hasher.update(os.pread(file, min(_STEP, end - offset), offset))
    return hasher.digest()


def hash_ranges(file: int, ranges: list[Range]) -> list[bytes]:
    """Many are shared among the host's cores."""

    def hash_share(first: int) -> list[bytes]:
        return [hash_range(file, *each) for each in ranges[first : first + share]]

    share = max(_LEAST_SHARE, -(-len(ranges) // _CORES))
    others = [_hashers.submit(hash_share, first) for first in range(share, len(ranges), share)]
    try:
        return sum((other.result() for other in others), hash_share(0))
    finally:
        wait(others)  # before the caller closes the file


def is_zeros(file: int, start: int, end: int) -> bool:
    while (start := next_data(file, start, end)) < end and (
        data := os.pread(file, min(_STEP, end - start), start)
    ):
        if data != bytes(len(data)):
            return False
        start += len(data)
    return True


def copy_range(source: int, start: int, target: int, at: int, length: int) -> None:
    """Stops at the source's end. XFS, Btrfs and ZFS share the blocks where they can."""
    while length:
        try:
            copied = os.copy_file_range(source, target, length, start, at)
        except OSError as error:
            if error.errno not in _CANNOT_SHARE:
                raise
            write_all(target, data := os.pread(source, min(_STEP, length), start), at)
            copied = len(data)
        if not copied:
            return
        start, at, length = start + copied, at + copied, length - copied


def copy_file(source: int, target: int) -> None:
    """Keeps its holes."""
    size, at = os.fstat(source).st_size, 0
    while (at := next_data(source, at, size)) < size:
        end = max(at + 1, os.lseek(source, at, os.SEEK_HOLE))
        copy_range(source, at, target, at, end - at)
        at = end
    os.ftruncate(target, size)


def exchange(folder: int, name: bytes, other_folder: int, other_name: bytes) -> None:
    """Gives two entries each other's places, in one step."""
    if not hasattr(_libc, "renameat2"):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    _check(_libc.renameat2(folder, name, other_folder, other_name, _RENAME_EXCHANGE))


def start_writing(file: int, start: int, end: int, needed_again: bool) -> None:
    """Call after a write. It starts the disk on the file's whole stretches, so that the last flush has little left.

    Earlier ones leave the cache, so that a large copy does not push out what the host's other programs use.
    """
    low, high = (max(0, at // _WRITE_BACK_BYTES - 1) * _WRITE_BACK_BYTES for at in (start, end))
    if low < high:
        _libc.sync_file_range(file, ctypes.c_int64(low), ctypes.c_int64(high - low), _SYNC_FILE_RANGE_WRITE)
        if not needed_again and (earlier := low - _CACHED_STRETCHES * _WRITE_BACK_BYTES) >= 0:
            with contextlib.suppress(OSError):
                os.posix_fadvise(file, earlier, high - low, os.POSIX_FADV_DONTNEED)


def flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some filesystems cannot flush a folder
            raise


def can_flush_filesystem(descriptor: int) -> bool:
    description = (ctypes.c_ulong * 64)()  # room for a struct statfs, which starts with the type
    return not _libc.fstatfs(descriptor, description) and description[0] & 0xFFFFFFFF in _HONOUR_SYNCFS


def flush_filesystem(descriptor: int) -> None:
    """Flushes the whole filesystem in one go, which beats an fsync for each of many files."""
    _check(_libc.syncfs(descriptor))


def _check(failed: int) -> None:
    if failed:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
