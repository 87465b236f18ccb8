"""What all the steps of one transfer's disk work share."""

import weakref

from quickcast_app.agent.disk.notes import Notes
from quickcast_app.agent.disk.root import Cursor, Root
from quickcast_app.manifest.spool import Scratch


class Workspace:
    def __init__(self, root: Root) -> None:
        self.root = root
        self.scratch = Scratch(root.temporary_file)
        self.notes = Notes()
        self._cursors: list[weakref.ref[Cursor]] = []

    def cursor(self, top: bytes = b"") -> Cursor:
        cursor = Cursor(self.root, top)
        self._cursors = [*(each for each in self._cursors if each()), weakref.ref(cursor)]
        return cursor

    def rest(self) -> None:
        """Closes every cursor, as the job is ending or folders have moved."""
        for each in self._cursors:
            if cursor := each():
                cursor.close()
