"""Data that may be too large for memory. A little stays there, and the rest goes to one file with no name."""

import os
import struct
import weakref
from array import array
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import msgspec

from quickcast_app.slices import lacks_descriptors

_BLOCK = 1 << 16
_BLOCKS_IN_MEMORY = 4  # so that several streams can each write at their own place
_BATCH = 128
_BATCHES_IN_MEMORY = 6

_Record = TypeVar("_Record")


class Scratch:
    """The file behind one transfer's spools. It is made when first needed, and goes with the last of them."""

    def __init__(self, make_file: Callable[[], int]) -> None:
        self.file = -1
        self._make_file = make_file
        self._end = 0

    def allocate(self) -> int | None:
        """The position for a block. None while there is no descriptor, and so the block stays in memory."""
        if self.file < 0:
            try:
                self.file = self._make_file()
            except Exception as error:
                if lacks_descriptors(error):
                    return None
                raise
            weakref.finalize(self, os.close, self.file)
        self._end += _BLOCK
        return self._end - _BLOCK


class Spool:
    """Bytes at offsets, as in a file. Once it is no longer written, any thread may read it."""

    def __init__(self, scratch: Scratch) -> None:
        self.size = 0
        self._scratch = scratch
        self._positions = array("q")  # of each block in the scratch file, or -1
        self._blocks: dict[int, bytearray] = {}

    def append(self, data: bytes | bytearray | memoryview) -> None:
        self.write(self.size, data)

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        number, low = divmod(offset, _BLOCK)
        if low + len(data) > _BLOCK:
            view = memoryview(data)
            for at in range(-low, len(data), _BLOCK):
                self.write(offset + max(at, 0), view[max(at, 0) : at + _BLOCK])
            return
        block = self._blocks.get(number) or self._load(number)
        if len(block) < low:
            block += bytes(low - len(block))
        block[low : low + len(data)] = data
        self.size = max(self.size, offset + len(data))

    def read(self, offset: int, length: int) -> bytes:
        """What has not been written reads as zeros."""
        number, low = divmod(offset, _BLOCK)
        if low + length > _BLOCK:
            cuts = range(-low, length, _BLOCK)
            return b"".join(
                self.read(offset + max(at, 0), min(length, at + _BLOCK) - max(at, 0)) for at in cuts
            )
        if (block := self._blocks.get(number)) is not None:
            return bytes(block[low : low + length]).ljust(length, b"\0")
        if number < len(self._positions) and self._positions[number] >= 0:
            return os.pread(self._scratch.file, length, self._positions[number] + low).ljust(length, b"\0")
        return bytes(length)

    def parts(self, start: int = 0, end: int | None = None, size: int = 1 << 18) -> Iterator[bytes]:
        end = self.size if end is None else end
        for offset in range(start, end, size):
            yield self.read(offset, min(size, end - offset))

    def release(self) -> None:
        """Moves all of it out of memory."""
        while self._blocks and self._spill(next(iter(self._blocks))):
            pass

    def _load(self, number: int) -> bytearray:
        while len(self._blocks) >= _BLOCKS_IN_MEMORY and self._spill(next(iter(self._blocks))):
            pass
        stored = number < len(self._positions) and self._positions[number] >= 0
        block = self._blocks[number] = bytearray(self.read(number * _BLOCK, _BLOCK) if stored else b"")
        return block

    def _spill(self, number: int) -> bool:
        positions = self._positions
        if number >= len(positions):
            positions.extend(array("q", [-1]) * (number + 1 - len(positions)))
        if positions[number] < 0:
            if (position := self._scratch.allocate()) is None:
                return False
            positions[number] = position
        write_all(self._scratch.file, self._blocks[number], positions[number])
        del self._blocks[number]
        return True


class Table:
    """Rows of one size, by number. A row that has not been set is all zeros."""

    def __init__(self, scratch: Scratch, row: struct.Struct) -> None:
        self.spool = Spool(scratch)
        self._row, self._size = row, row.size

    def __len__(self) -> int:
        return self.spool.size // self._size

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return self.rows(0, len(self))

    def __getitem__(self, number: int) -> tuple[Any, ...]:
        return self._row.unpack(self.spool.read(number * self._size, self._size))

    def __setitem__(self, number: int, row: tuple[Any, ...]) -> None:
        self.spool.write(number * self._size, self._row.pack(*row))

    def append(self, *row: Any) -> None:
        self.spool.append(self._row.pack(*row))

    def copy(self, other: "Table", first: int, count: int) -> int:
        """Appends some of another's rows, and returns the number of the first."""
        number = len(self)
        for part in other.spool.parts(first * self._size, (first + count) * self._size):
            self.spool.append(part)
        return number

    def rows(self, first: int, count: int) -> Iterator[tuple[Any, ...]]:
        size = self._size
        for part in self.spool.parts(first * size, (first + count) * size, 256 * size):
            yield from self._row.iter_unpack(part)


class Records(Generic[_Record]):
    """A list that only grows. What it gives may be its own objects or copies, so they must not be changed."""

    def __init__(self, scratch: Scratch, kind: type[_Record]) -> None:
        self.spool = Spool(scratch)
        self.bounds = array("q", [0])  # of the batches in the spool
        self.tail: list[_Record] = []
        self._decoder = _decoder(kind)
        self._recent: dict[int, list[_Record]] = {}

    def __len__(self) -> int:
        return (len(self.bounds) - 1) * _BATCH + len(self.tail)

    def __iter__(self) -> Iterator[_Record]:
        for number in range(len(self.bounds) - 1):
            yield from self._decode(number)
        yield from self.tail

    def __reversed__(self) -> Iterator[_Record]:
        yield from reversed(self.tail)
        for number in reversed(range(len(self.bounds) - 1)):
            yield from reversed(self._decode(number))

    def __getitem__(self, number: int) -> _Record:
        return self.batch(number // _BATCH)[number % _BATCH]

    def append(self, record: _Record) -> None:
        self.tail.append(record)
        if len(self.tail) == _BATCH:
            self.spool.append(msgspec.msgpack.encode(self.tail))
            self.bounds.append(self.spool.size)
            self.tail = []

    def batch(self, number: int) -> list[_Record]:
        if number == len(self.bounds) - 1:
            return self.tail
        if (batch := self._recent.get(number)) is None:
            batch = self._decode(number)
            # Replaced and not changed, as other threads may be reading it.
            self._recent = dict([*self._recent.items(), (number, batch)][-_BATCHES_IN_MEMORY:])
        return batch

    def _decode(self, number: int) -> list[_Record]:
        start = self.bounds[number]
        return self._decoder.decode(self.spool.read(start, self.bounds[number + 1] - start))


_decoders: dict[type, Any] = {}


def _decoder(kind: type[_Record]) -> "msgspec.msgpack.Decoder[list[_Record]]":
    if kind not in _decoders:
        _decoders[kind] = msgspec.msgpack.Decoder(list[kind])  # type: ignore[valid-type]
    return _decoders[kind]  # type: ignore[no-any-return]


def write_all(file: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    written = os.pwrite(file, data, offset)
    while written < len(data):
        written += os.pwrite(file, data[written:], offset + written)
