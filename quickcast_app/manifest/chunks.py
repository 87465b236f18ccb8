"""Cuts bytes where their content says, so that an edit changes only the chunks around it.

Both ends must cut alike, so these sizes are part of the manifest's format.
"""

import os
import re
from collections.abc import Iterator
from typing import Protocol

from pyfastcdc import FastCDC

from quickcast_app.manifest.entries import ZEROS, digest
from quickcast_app.manifest.listing import ChunkList

MIN_CHUNK, MEAN_CHUNK, MAX_CHUNK = 1 << 14, 1 << 16, 1 << 18
LEAST_ZEROS = 1 << 12  # a shorter run is data like any other
_WINDOW = 1 << 21
_RUN = bytes(LEAST_ZEROS)
_LONG_RUN = bytes(16 * LEAST_ZEROS)
_NOT_ZERO = re.compile(rb"[^\0]|\Z")


class Cutter(Protocol):
    name: int  # catalogs are kept apart by it

    def is_one_chunk(self, data: bytes) -> bool:
        """A quick test for a small file. It may say no in doubt."""

    def cut(self, file: int, size: int, chunks: ChunkList) -> int:
        """Adds the file's next few chunks, and returns the bytes read. Raises EOFError if the file is shorter."""


class ContentCutter:
    """A run of zeros is one chunk, whether or not the disk has a hole there."""

    name = 0

    def is_one_chunk(self, data: bytes) -> bool:
        return len(data) <= MIN_CHUNK and _RUN not in data

    def cut(self, file: int, size: int, chunks: ChunkList) -> int:
        if chunks.ends_in_zeros:
            chunks.add(ZEROS, next_data(file, chunks.end, size) - chunks.end)
        length = min(_WINDOW, size - chunks.end)
        if len(data := os.pread(file, length, chunks.end)) < length:
            raise EOFError
        last, at = chunks.end + length == size, 0
        if chunks.ends_in_zeros:
            chunks.add(ZEROS, at := _end_of_zeros(data, 0))
        while at < length:
            zeros = data.find(_RUN, at)
            before = memoryview(data)[at : zeros if zeros >= 0 else length]
            # A run of zeros may begin in the window's last bytes.
            for part in cut(before, MEAN_CHUNK, unsure=0 if last or zeros >= 0 else MAX_CHUNK + LEAST_ZEROS):
                chunks.add(digest(part), len(part))
            if zeros < 0:
                break
            chunks.add(ZEROS, (at := _end_of_zeros(data, zeros)) - zeros)
        return length


def cut(data: bytes | memoryview, mean: int, unsure: int = 0) -> Iterator[memoryview]:
    """Parts of a quarter to four times `mean`. Those that begin in the last `unsure` bytes are left out."""
    if data:
        for part in FastCDC(mean).cut_buf(data):
            if part.offset + unsure > len(data):
                return
            yield part.data


def next_data(file: int, offset: int, size: int) -> int:
    """Where the hole at `offset` ends, if there is one."""
    try:
        return min(size, os.lseek(file, offset, os.SEEK_DATA))
    except OSError:
        return min(size, max(offset, os.fstat(file).st_size))


def _end_of_zeros(data: bytes, at: int) -> int:
    for run in (_LONG_RUN, _RUN):
        while data.startswith(run, at):
            at += len(run)
    found = _NOT_ZERO.search(data, at)
    assert found
    return found.start()
