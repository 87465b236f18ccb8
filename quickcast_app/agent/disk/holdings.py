"""The files that a receiver can copy from: its destination and each basis, as one range of origins."""

import os
from collections.abc import Iterator

from quickcast_app.agent.disk.root import Cursor
from quickcast_app.agent.disk.scan import Tree
from quickcast_app.manifest.entries import MAX_CONTENT_BYTES, Entry

_SPAN = 2 * MAX_CONTENT_BYTES  # of one tree's origins


class Holdings:
    def __init__(self, trees: list[Tree], cursor: Cursor) -> None:
        self.trees = trees
        self.cursor = cursor

    def all(self) -> list[tuple[int, Tree]]:
        """Each tree, after its first origin."""
        return [(number * _SPAN, tree) for number, tree in enumerate(self.trees)]

    def bases(self) -> list[tuple[int, Tree]]:
        return self.all()[1:]

    def pieces(self, start: int, end: int) -> Iterator[tuple[bytes, Entry, int, int]]:
        """Each file's path from the root, its entry, and the range within it."""
        number, offset = divmod(start, _SPAN)
        tree = self.trees[number]
        for entry, low, high in tree.listing.pieces(offset, offset + end - start):
            yield tree.path_of(entry), entry, low, high

    def read(self, path: bytes, low: int, high: int) -> bytes:
        """Nothing, if the file has gone."""
        try:
            return os.pread(self.cursor.file(path), high - low, low)
        except OSError:
            return b""
