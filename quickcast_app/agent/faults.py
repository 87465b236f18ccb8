"""The entries that could not be copied. One entry's fault does not stop the others."""

import errno

from quickcast_app.errors import QuickCastError
from quickcast_app.paths import join, show
from quickcast_app.transport.manifest import Manifest

CHANGED_AT_SOURCE = "it changed or vanished at the source during the transfer"
DISTURBED = "its partial copy was changed at the receiver during the transfer; send it again"
_NAMED = 10


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


class Faults:
    def __init__(self, top: bytes, manifest: Manifest) -> None:
        self.disk_full = False
        self._top = top
        self._entries = manifest.entries
        self._indexes: set[int] = set()
        self._named: list[str] = []

    def __contains__(self, index: int) -> bool:
        return index in self._indexes

    def add(self, index: int, cause: str) -> None:
        if index not in self._indexes and len(self._named) < _NAMED:
            self._named.append(f"{show(join(self._top, self._entries[index].path))}: {cause}")
        self._indexes.add(index)

    def add_error(self, index: int, error: OSError) -> None:
        self.disk_full |= is_disk_full(error)
        if error.errno == errno.ENOENT:
            self.add(index, "it was removed at the receiver during the transfer")
        else:
            self.add(index, str(error.strerror))

    def raise_if_any(self) -> None:
        if more := len(self._indexes) - len(self._named):
            raise QuickCastError("; ".join([*self._named, f"and {more:,} more"]))
        if self._named:
            raise QuickCastError("; ".join(self._named))
