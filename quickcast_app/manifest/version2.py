"""The manifest as it travels. See docs/protocol.md.

Its lowest level is the listing as bytes. Each level above names the pages of the one below, until one is small
enough for the root. Pages are cut by content, so a receiver finds most of them in a manifest of its own copy.
"""

import zlib
from collections.abc import Iterator
from itertools import accumulate
from typing import Annotated, Literal

import msgspec

from quickcast_app.manifest import sketches
from quickcast_app.manifest.chunks import MAX_CHUNK, cut
from quickcast_app.manifest.entries import (
    EARLIEST,
    HASH_SIZE,
    LATEST,
    MAX_CONTENT_BYTES,
    MAX_ENTRIES,
    MAX_PATH_BYTES,
    MODE_BITS,
    ZEROS,
    Entry,
    Kind,
    ManifestError,
    digest,
)
from quickcast_app.manifest.listing import CHUNK, ChunkList, Listing
from quickcast_app.manifest.spool import Scratch, Spool
from quickcast_app.slices import RECORD_COST, Steps

VERSION = 2
MAX_ROOT_BYTES = 1 << 12
MAX_LEVEL_BYTES = 1 << 39
_MAX_TOP_BYTES = MAX_ROOT_BYTES - 128
_MEAN_PAGE = 1 << 12
_MAX_PAGE = 4 * _MEAN_PAGE
_MEAN_FRAME, _MOST_IN_FRAME, _MAX_FRAME_BYTES = 64, 256, 1 << 21
_MAX_DETAIL = 1 << 12
_WINDOW = 1 << 20

_Size = Annotated[int, msgspec.Meta(ge=0, le=MAX_CONTENT_BYTES)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_ENTRIES)]


class _Entry(msgspec.Struct, array_like=True, gc=False):
    """It has no whole path, so the entries in a folder that is renamed stay the same."""

    kind: Literal[0, 1, 2, 3]
    depth: Annotated[int, msgspec.Meta(ge=0, le=MAX_PATH_BYTES)]
    name: Annotated[bytes, msgspec.Meta(max_length=1024)]
    mode: Annotated[int, msgspec.Meta(ge=0, le=MODE_BITS)]
    modified: Annotated[int, msgspec.Meta(ge=EARLIEST, le=LATEST)]
    size: _Size
    detail: Annotated[bytes, msgspec.Meta(max_length=_MAX_DETAIL)]
    chunks: _Size
    leader: _Count
    sparse: bool


_FRAMES = msgspec.msgpack.Decoder(Annotated[list[_Entry], msgspec.Meta(max_length=_MOST_IN_FRAME)])
_KINDS = list(Kind)


class Root(msgspec.Struct, array_like=True, frozen=True):
    size: _Size
    # The sizes of the levels under `top`, from the top down.
    levels: Annotated[
        list[Annotated[int, msgspec.Meta(ge=1, le=MAX_LEVEL_BYTES)]], msgspec.Meta(max_length=8)
    ]
    top: bytes

    def encode(self) -> bytes:
        return bytes([VERSION]) + msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, data: bytes) -> "Root":
        if not data or data[0] != VERSION or len(data) > MAX_ROOT_BYTES:
            raise ManifestError(f"the manifest is not in format {VERSION}")
        try:
            return msgspec.msgpack.decode(data[1:], type=cls)
        except (ValueError, RecursionError) as error:
            raise ManifestError(f"the manifest is malformed: {error}") from None

    def starts(self) -> list[int]:
        """Where in the stream each level starts, then the sketches, and then the content."""
        return list(accumulate([*self.levels, self.size // sketches.RATIO], initial=len(self.encode())))


def encode(listing: Listing, scratch: Scratch) -> Steps[tuple[Root, list[Spool]]]:
    """The root and every level, from the top down."""
    levels = [(yield from _frames(listing, scratch))]
    if levels[0].size > MAX_LEVEL_BYTES:
        raise ManifestError("the files have too many chunks for one transfer; send them in parts")
    while levels[0].size > _MAX_TOP_BYTES:
        index = Spool(scratch)
        for hashed, _, length in cut_pages(levels[0]):
            index.append(CHUNK.pack(hashed, length))
            yield length
        levels.insert(0, index)
    return Root(listing.size, [it.size for it in levels[1:]], levels[0].read(0, levels[0].size)), levels


def _frames(listing: Listing, scratch: Scratch) -> Steps[Spool]:
    """Frames end after certain names, and not after a count, so that a new file changes only its own."""
    spool, frame, chunked = Spool(scratch), list[_Entry](), list[Entry]()
    for entry in listing:
        path, kind = entry.path, entry.kind
        depth, name = path.count(b"/") + 1 if path else 0, path.rpartition(b"/")[2]
        if entry.leader:
            frame.append(_Entry(0, depth, name, 0, 0, 0, b"", 0, entry.leader, False))
        else:
            detail = b"" if entry.chunks else entry.detail
            facts = entry.mode, entry.modified, entry.size, detail, entry.chunks, 0, entry.sparse
            frame.append(_Entry(kind, depth, name, *facts))  # type: ignore[arg-type]
            if entry.chunks:
                chunked.append(entry)
        if (
            not zlib.crc32(name) % _MEAN_FRAME
            or len(frame) == _MOST_IN_FRAME
            or entry.number + 1 == listing.count
        ):
            body = msgspec.msgpack.encode(frame)
            spool.append(len(body).to_bytes(4) + body)
            yield len(frame) * RECORD_COST
            for each in chunked:
                for hashed, low, high in listing.chunks(each):
                    spool.append(CHUNK.pack(hashed, high - low))
                    yield RECORD_COST
            frame, chunked = [], []
    return spool


def cut_pages(level: Spool) -> Iterator[tuple[bytes, int, int]]:
    """Each page's hash, start and length."""
    at = 0
    while at < level.size:
        data = level.read(at, min(_WINDOW, level.size - at))
        for page in cut(data, _MEAN_PAGE, unsure=_MAX_PAGE if at + len(data) < level.size else 0):
            yield digest(page), at, len(page)
            at += len(page)


def named_pages(index: Spool, size: int) -> Iterator[tuple[bytes, int, int]]:
    """What `cut_pages` gave for the level of this size, from the level above."""
    at = 0
    if not index.size % CHUNK.size:
        for part in index.parts(size=256 * CHUNK.size):
            for hashed, length in CHUNK.iter_unpack(part):
                if not 0 < length <= min(_MAX_PAGE, size - at):
                    raise ManifestError("the manifest has a page of an impossible size")
                yield hashed, at, length
                at += length
    if at != size:
        raise ManifestError("the manifest's pages do not add up")


def decode(spool: Spool, size: int, scratch: Scratch) -> Steps[Listing]:
    """Reads the lowest level, of content of this size."""
    listing, paths, at = Listing(scratch), _Paths(), 0
    while at < spool.size:
        length = int.from_bytes(spool.read(at, 4))
        if length > min(_MAX_FRAME_BYTES, spool.size - at - 4):
            raise ManifestError("the manifest is malformed: a frame is too long")
        try:
            frame = _FRAMES.decode(spool.read(at + 4, length))
        except (ValueError, RecursionError) as error:
            raise ManifestError(f"the manifest is malformed: {error}") from None
        at += 4 + length
        for sent in frame:
            entry = _entry(sent, paths.next(sent.depth, sent.name, _KINDS[sent.kind] is Kind.FOLDER), listing)
            if sent.chunks:
                yield from _read_chunks(spool, at, entry, listing)
                at += sent.chunks * CHUNK.size
            listing.add(entry)
        if listing.count > MAX_ENTRIES or listing.size > size:
            break
        yield (1 + len(frame)) * RECORD_COST
    if not 0 < listing.count <= MAX_ENTRIES or listing.size != size:
        raise ManifestError("the manifest does not describe this transfer")
    return listing


class _Paths:
    """Each entry must lie in the folder last listed at the depth above, after its siblings' names.

    That leaves no way out of the destination, and no way to name a path twice.
    """

    def __init__(self) -> None:
        self._folder = b""  # the deepest that is open, with a final slash unless it is the top
        self._names: list[bytes] = []  # the last name in each open folder
        self._begun = False

    def next(self, depth: int, name: bytes, is_folder: bool) -> bytes:
        names = self._names
        if not self._begun and not depth and not name:
            self._begun, self._names = True, [b""] if is_folder else []
            return b""
        if 0 < depth < len(names):
            self._folder = self._folder[: -sum(len(it) + 1 for it in names[depth - 1 : -1])]
            del names[depth:]
        path = self._folder + name
        bad_name = name in (b".", b"..") or b"/" in name or b"\0" in name or len(path) > MAX_PATH_BYTES
        if not depth or depth != len(names) or name <= names[-1] or bad_name:
            raise ManifestError(f"the manifest has a forbidden path: {path[:200]!r}")
        names[-1] = name
        if is_folder:
            self._folder = path + b"/"
            names.append(b"")
        return path


def _entry(sent: _Entry, path: bytes, listing: Listing) -> Entry:
    kind, size, detail = _KINDS[sent.kind], sent.size, sent.detail
    if sent.leader:
        leader = listing.entries[listing.count - sent.leader] if sent.leader <= listing.count else None
        if leader and leader.kind == kind == Kind.FILE and not leader.leader and not sent.chunks:
            return msgspec.structs.replace(leader, path=path, leader=sent.leader)
        sound = False
    elif kind is Kind.FILE and not sent.chunks:
        sound = size <= MAX_CHUNK and len(detail) == (HASH_SIZE if size else 0) and detail != ZEROS
    elif kind is Kind.FILE:
        sound = sent.chunks <= size
    else:
        sound = (
            not size and not sent.chunks and (kind is not Kind.LINK or (bool(detail) and b"\0" not in detail))
        )
    if not sound:
        raise _contradiction(path)
    return Entry(kind, path, sent.mode, sent.modified, size, 0, 0, detail, sent.chunks, sparse=sent.sparse)


def _read_chunks(spool: Spool, at: int, entry: Entry, listing: Listing) -> Steps[None]:
    chunks, end = ChunkList(listing.table), at + entry.chunks * CHUNK.size
    if end > spool.size:
        raise _contradiction(entry.path)
    for part in spool.parts(at, end, 256 * CHUNK.size):
        for hashed, length in CHUNK.iter_unpack(part):
            if not 0 < length <= entry.size - chunks.end or (length > MAX_CHUNK and hashed != ZEROS):
                raise _contradiction(entry.path)
            chunks.add(hashed, length)
        yield 256 * RECORD_COST
    if chunks.end != entry.size:
        raise _contradiction(entry.path)
    chunks.finish(entry)


def _contradiction(path: bytes) -> ManifestError:
    return ManifestError(f"the manifest's entry for {path[:200]!r} contradicts itself")
