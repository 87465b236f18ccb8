"""Sending before the source has hashed everything, to receivers that hold nothing and so need it all anyway.

A *draft* is a manifest of the large files alone, in which each is one run of zeros. What is sent by it lies
unchecked in the partial copy, until the true manifest comes and it is checked like any other byte.
"""

import os

from msgspec.structs import replace

from quickcast_app.agent.backend import Piece
from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.root import closing, open_at
from quickcast_app.agent.disk.staging import Staging
from quickcast_app.agent.jobs import is_disk_full
from quickcast_app.manifest.entries import ZEROS, Entry, Kind
from quickcast_app.manifest.listing import ChunkList, Listing
from quickcast_app.manifest.spool import Scratch, write_all
from quickcast_app.paths import is_within
from quickcast_app.slices import RECORD_COST, Steps
from quickcast_app.transport.ranges import RangeSet

LEAST_UNHASHED = 1 << 28  # less is hashed before a stream could gain much
LEAST_FILE = 1 << 20
_MOST_ENTRIES = 20_000

Written = dict[bytes, RangeSet]  # by path, the ranges of each file


def draft_of(listed: Listing, scratch: Scratch) -> Steps[Listing]:
    """Files with holes or several names are left out, as most of their bytes may never need sending."""
    draft, above = Listing(scratch), list[Entry]()  # the open folders that it does not have yet
    for entry in listed:
        while above and not is_within(entry.path, above[-1].path):
            above.pop()
        if entry.kind is Kind.FOLDER:
            above.append(entry)
        elif entry.kind is Kind.FILE and entry.size >= LEAST_FILE and not entry.sparse and entry.names < 2:
            if draft.count + len(above) >= _MOST_ENTRIES:
                break
            for folder in above:
                draft.add(replace(folder))
            chunks, above = ChunkList(draft.table), []
            chunks.add(ZEROS, entry.size)
            chunks.finish(file := replace(entry))
            draft.add(file)
        yield RECORD_COST
    return draft


class HeadStart:
    """Puts a draft's bytes in the partial copy. The transfer proper reports any file that cannot be written."""

    def __init__(self, draft: Listing, staging: Staging, written: Written) -> None:
        self._draft, self._staging, self._written = draft, staging, written

    def write(self, piece: Piece) -> None:
        view = memoryview(piece.data or b"")
        for entry, low, high in self._draft.pieces(piece.start, piece.start + len(view)):
            at, mode = entry.start + low - piece.start, entry.mode & 0o777 | 0o600
            try:
                with closing(open_at(*self._staging.locate(entry), os.O_WRONLY | os.O_CREAT, mode)) as file:
                    self._staging.has_data = True
                    write_all(file, view[at : at + high - low], low)
                    files.start_writing(file, low, high, needed_again=True)
            except OSError as error:
                if is_disk_full(error):
                    raise
            else:
                self._written.setdefault(entry.path, RangeSet()).add(low, high)
