"""File operations that both ends use."""

import ctypes
import os
import threading

from blake3 import blake3

_CHUNK = 1 << 20


class Abandoned(Exception):
    """The transfer ended while a long job was working on it."""


def check_not_abandoned(abandoned: threading.Event) -> None:
    if abandoned.is_set():
        raise Abandoned


def hash_range(file: int, start: int, end: int) -> bytes:
    hasher = blake3()
    for offset in range(start, end, _CHUNK):
        hasher.update(os.pread(file, min(_CHUNK, end - offset), offset))
    return hasher.digest()


def write_all(file: int, data: bytes | memoryview, offset: int) -> None:
    written = os.pwrite(file, data, offset)
    while written < len(data):
        written += os.pwrite(file, data[written:], offset + written)


def copy_range(source: int, target: int, start: int, end: int) -> None:
    for offset in range(start, end, _CHUNK):
        write_all(target, os.pread(source, min(_CHUNK, end - offset), offset), offset)


def sync_filesystem(descriptor: int) -> None:
    """Flushes the whole filesystem in one go, which beats an fsync for each of many files."""
    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
