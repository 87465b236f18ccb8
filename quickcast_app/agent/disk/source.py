"""A file or folder at the source, as a complete replica."""

import errno
import os
from collections.abc import Generator
from functools import partial
from typing import Any, Literal, TypeVar

from msgspec.structs import replace

from quickcast_app import messages as m
from quickcast_app.agent.backend import Piece
from quickcast_app.agent.disk import head_start
from quickcast_app.agent.disk.catalogs import Catalogs
from quickcast_app.agent.disk.layout import Layout
from quickcast_app.agent.disk.notes import Notes
from quickcast_app.agent.disk.root import Cursor, Root
from quickcast_app.agent.disk.scan import Limits, Tree
from quickcast_app.agent.disk.trees import Trees
from quickcast_app.agent.disk.walk import Walk
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.manifest import version1, version2
from quickcast_app.manifest.chunks import ContentCutter, Cutter
from quickcast_app.manifest.entries import Entry, Kind, clamp_time, digest
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.spool import Scratch, Spool
from quickcast_app.paths import show, split_path
from quickcast_app.slices import Steps
from quickcast_app.transport.ranges import Range

_Result = TypeVar("_Result")

# The file was readable when it was hashed, so these mean that it has been removed, replaced or locked away since.
SIGNS_OF_CHANGE = {
    errno.ENOENT,
    errno.ENOTDIR,
    errno.ELOOP,
    errno.EISDIR,
    errno.ESPIPE,
    errno.ENXIO,
    errno.EACCES,
    errno.ESTALE,
}


class DiskOriginal:
    def __init__(
        self,
        disk: Root,
        tree: Tree,
        version: Literal[1, 2],
        root: bytes,
        stages: list[int],
        levels: list[Spool],
    ) -> None:
        self.root, self.stages, self.entries = root, stages, tree.listing.count
        self.content = m.Content(tree.listing.size, len(root), digest(root), version)
        self.warnings: list[str] = []
        self._disk, self._tree, self._layout = disk, tree, Layout(stages, levels, tree.listing)

    def read(self, ranges: list[Range]) -> list[Piece]:
        with Cursor(self._disk, b"") as cursor:
            return self._layout.read(ranges, partial(self._read_piece, cursor))

    def _read_piece(self, cursor: Cursor, entry: Entry, start: int, end: int) -> list[Piece]:
        data = self._read_file(cursor, entry, start, end)
        return [Piece(start, end if data else entry.size, data)]

    def _read_file(self, cursor: Cursor, entry: Entry, start: int, end: int) -> bytes | None:
        path = self._tree.path_of(entry)
        try:
            data = os.pread(file := cursor.file(path), end - start, start)
            found = os.fstat(file)  # after the read, so that bytes of a newer version never leave
        except OSError as error:
            if error.errno not in SIGNS_OF_CHANGE:
                raise QuickCastError(f"cannot read {show(path)}: {error.strerror}") from None
            return None
        unchanged = found.st_size == entry.size and clamp_time(found.st_mtime_ns) == entry.modified
        return data if unchanged and len(data) == end - start else None


def read_source(workspace: Workspace, catalogs: Catalogs, order: m.Prepare) -> Steps[DiskOriginal]:
    assert order.path is not None
    top = workspace.root.resolve(order.path, order.selection.within)
    original = yield from _read_source(workspace, catalogs, order, top, order.version)
    if top != (named := b"/".join(split_path(order.path))):
        original.warnings.append(
            f"followed a symbolic link from {show(named)} to {show(top)}; "
            "the receivers get a copy of that, and no link"
        )
    original.warnings += workspace.notes.lines()
    if order.same_as:
        again = yield from _read_source(workspace, catalogs, order, top, order.same_as.version)
        if again.content != order.same_as:
            raise QuickCastError("the data has changed since other receivers got it")
    return original


def measure(workspace: Workspace, path: bytes, selection: m.Selection) -> Steps[int]:
    """The bytes in its files, without reading them."""
    top, limits, first = workspace.root.resolve(path, selection.within), Limits(), list[Entry]()

    def take(entry: Entry, found: os.stat_result | None) -> None:
        limits.take(entry, found)
        if not entry.path:
            first.append(entry)

    yield from _naming(top, Walk(workspace, top, selection, sending=True).run(take))
    _check_top(top, next(iter(first), None))
    return limits.size


def _read_source(
    workspace: Workspace, catalogs: Catalogs, order: m.Prepare, top: bytes, version: Literal[1, 2]
) -> Steps[DiskOriginal]:
    cutter: Cutter = ContentCutter()
    if version == 1:
        size = yield from measure(workspace, top, order.selection)
        workspace.notes = Notes()  # or each would be told twice
        cutter = version1.BlockCutter(version1.choose_block_size(size))
    trees = Trees(workspace, catalogs, cutter, order.selection, order.checksum)
    preview = partial(_offer_draft, workspace.root, top) if order.head_start and version == 2 else None
    tree = yield from _naming(top, trees.scan(top, sending=True, preview=preview))
    _check_top(top, next(iter(tree.listing), None))
    if isinstance(cutter, version1.BlockCutter):
        encoded = version1.encode(tree.listing, cutter.block_size)
        return DiskOriginal(workspace.root, tree, version, encoded, [len(encoded)], [])
    root, levels = yield from version2.encode(tree.listing, workspace.scratch)
    return DiskOriginal(workspace.root, tree, version, root.encode(), root.starts(), levels[1:])


def _offer_draft(disk: Root, top: bytes, listed: Listing, unhashed: int) -> Generator[Any, None, None]:
    """Its steps yield the draft as a result. That has spools of its own, since it is read while the scan goes on."""
    scratch = Scratch(disk.temporary_file)
    if (
        unhashed >= head_start.LEAST_UNHASHED
        and (draft := (yield from head_start.draft_of(listed, scratch))).size
    ):
        root, levels = yield from version2.encode(draft, scratch)
        original = DiskOriginal(
            disk, Tree(top, draft, Listing(scratch)), 2, root.encode(), root.starts(), levels[1:]
        )
        original.content = replace(original.content, size=listed.size, draft=True)
        yield original


def _naming(top: bytes, steps: Steps[_Result]) -> Steps[_Result]:
    try:
        return (yield from steps)
    except InputError as error:
        raise InputError(f"cannot send {show(top)}: {error}") from None


def _check_top(top: bytes, first: Entry | None) -> None:
    if not first:
        raise QuickCastError(f"{show(top)} is neither a regular file nor a folder")
    if first.kind is Kind.UNREADABLE:
        raise QuickCastError(f"cannot read {show(top)}: {first.detail.decode()}")
