"""Scans a tree with the help of its catalog, and keeps that up to date."""

from collections.abc import Iterator
from dataclasses import dataclass

from quickcast_app.agent.disk.catalogs import Catalogs, Known, KnownFile, is_worth_keeping
from quickcast_app.agent.disk.scan import Preview, Scan, Tree
from quickcast_app.agent.disk.walk import Walk
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.manifest.chunks import Cutter
from quickcast_app.manifest.entries import Entry, paired
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.spool import Table
from quickcast_app.messages import Selection
from quickcast_app.slices import Steps


@dataclass
class Trees:
    workspace: Workspace
    catalogs: Catalogs
    cutter: Cutter
    selection: Selection
    checksum: bool  # read even the files whose stamps are as they were

    def scan(
        self,
        top: bytes,
        sending: bool,
        earlier: Tree | None = None,
        mounts: set[bytes] | None = None,
        preview: Preview | None = None,
    ) -> Steps[Tree]:
        """What an `earlier` scan has read is not read again. Raises OSError if `top` cannot be looked at."""
        workspace = self.workspace
        if earlier or self.checksum:
            known = Known.of(earlier.listing if earlier else Listing(workspace.scratch))
        else:
            known = yield from self.catalogs.load(top, self.cutter, workspace.scratch)
        walk = Walk(workspace, top, self.selection, sending, mounts)
        tree = yield from Scan(workspace, top, self.cutter, known, sending).run(walk, preview)
        if tree.is_news and is_worth_keeping(tree.listing):
            yield from self.remember(top, Known.of(tree.listing))
        return tree

    def remember(self, top: bytes, known: Known, older: Known | None = None) -> Steps[None]:
        """`older` fills in the paths that `known` lacks."""
        if self.selection.files is not None:  # it says nothing of the files that are not in the list
            older = yield from self.catalogs.load(top, self.cutter, self.workspace.scratch)
        yield from self.catalogs.save(top, self.cutter, _merged(known, older))


def _merged(known: Known, older: Known | None) -> Iterator[tuple[KnownFile | Entry, Table]]:
    for new, old in paired(known.files, older.files if older else ()):
        if new:
            yield new, known.table
        elif old and older:
            yield old, older.table
