"""File operations that both ends use."""

import ctypes
import errno
import os

from blake3 import blake3

from quickcast_app.transport.manifest import Manifest

_CHUNK = 1 << 20
_libc = ctypes.CDLL(None, use_errno=True)
# statfs's numbers for ext4, XFS, Btrfs, F2FS, ZFS, tmpfs and overlayfs. Most FUSE servers never hear of a syncfs.
_HONOUR_SYNCFS = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x2FC12FC1, 0x01021994, 0x794C7630}


def hash_range(file: int, start: int, end: int) -> bytes:
    hasher = blake3()
    for offset in range(start, end, _CHUNK):
        hasher.update(os.pread(file, min(_CHUNK, end - offset), offset))
    return hasher.digest()


def block_is_right(file: int, manifest: Manifest, index: int, start: int, end: int) -> bool:
    return hash_range(file, start, end) == manifest.block_hash(index, start)


def write_all(file: int, data: bytes | memoryview, offset: int) -> None:
    written = os.pwrite(file, data, offset)
    while written < len(data):
        written += os.pwrite(file, data[written:], offset + written)


def copy_range(source: int, target: int, start: int, end: int) -> None:
    for offset in range(start, end, _CHUNK):
        write_all(target, os.pread(source, min(_CHUNK, end - offset), offset), offset)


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
    if _libc.syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
