"""Short hashes of small parts of a file, by which a receiver finds most of a changed chunk in its old version.

They are made only when asked for. Each cell of a file has a slot at its own place in the content, over `RATIO`.
"""

from collections.abc import Iterator

from blake3 import blake3

from quickcast_app.manifest.chunks import cut

CELL = 1 << 16
RATIO = 64
_MEAN_PART = 512
_LENGTH, _HASH = 2, 6
_ROW = _LENGTH + _HASH


def parts(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each part's key, start and length."""
    at = 0
    for part in cut(data, _MEAN_PART):
        yield len(part).to_bytes(_LENGTH) + blake3(part).digest(_HASH), at, len(part)
        at += len(part)


def cells(start: int, end: int, size: int) -> Iterator[tuple[int, int]]:
    """Those that a range of a file of this size touches."""
    for low in range(start - start % CELL, end, CELL):
        yield low, min(size, low + CELL)


def slot(start: int, end: int) -> tuple[int, int]:
    """For the cell at this range of the content."""
    return start // RATIO, end // RATIO


def sketch(cell: bytes, length: int) -> bytes:
    """Fills a slot. Parts that do not fit are left out."""
    return b"".join(key for key, _, _ in parts(cell))[: length - length % _ROW].ljust(length, b"\0")


def sketched(data: bytes, cell_size: int) -> Iterator[tuple[bytes, int, int]]:
    """What `parts` gave for the cell."""
    at = 0
    for row in range(0, len(data) - _ROW + 1, _ROW):
        length = int.from_bytes(data[row : row + _LENGTH])
        if not length or at + length > cell_size:
            return
        yield data[row : row + _ROW], at, length
        at += length
