"""A transfer at its source: the bytes that its streams read."""

import errno
import os
import threading

from quickcast_app.agent.root import Cursor, Root
from quickcast_app.agent.scan import Scan
from quickcast_app.messages import Content, Prepare
from quickcast_app.transport import manifest as manifests
from quickcast_app.transport.manifest import Entry, EntryKind, Manifest
from quickcast_app.transport.sender import Withdrawn


class Outgoing:
    """Making one reads and hashes the files, so do that off the event loop."""

    def __init__(self, root: Root, order: Prepare, abandoned: threading.Event) -> None:
        self.warnings: list[str] = []
        if order.path is None:
            top = []
            entry = Entry(EntryKind.GENERATED, b"", size=order.size, detail=order.transfer.encode())
            self._manifest = Manifest(manifests.MIN_BLOCK_SIZE, [entry])
        else:
            top = root.resolve(order.path)
            scan = Scan(root, top, abandoned)
            self._manifest, self.warnings = scan.run(order.checksum), scan.warnings
        self._encoded = self._manifest.encode()
        self._cursor = Cursor(root, top)
        self._open: tuple[int, int] | None = None  # an entry's index, and its descriptor
        self.manifest_size = len(self._encoded)
        self.size = self.manifest_size + self._manifest.size
        self.content = Content(self._manifest.size, self.manifest_size, manifests.digest(self._encoded))

    def read(self, offset: int, length: int) -> bytes:
        if offset < self.manifest_size:
            return self._encoded[offset : offset + length]
        start = offset - self.manifest_size
        parts: list[bytes] = []
        for index, low, high in self._manifest.pieces(start, start + length):
            try:
                parts.append(self._read_entry(index, low, high))
            except OSError:
                if parts:
                    break
                raise Withdrawn(self.manifest_size + self._manifest.starts[index + 1]) from None
        return b"".join(parts)

    def close(self) -> None:
        self._close_file()
        self._cursor.close()

    def _read_entry(self, index: int, start: int, end: int) -> bytes:
        entry = self._manifest.entries[index]
        if entry.kind == EntryKind.GENERATED:
            return manifests.generated_bytes(entry.detail, start, end - start)
        if self._open is None or self._open[0] != index:
            self._close_file()
            self._open = (index, self._cursor.open_file(entry.path))
        data = os.pread(self._open[1], end - start, start)
        # Checked after the read, so that bytes of a newer version never leave.
        found = os.fstat(self._open[1])
        unchanged = found.st_nlink and (found.st_size, found.st_mtime_ns) == (entry.size, entry.modified)
        if not unchanged or len(data) != end - start:
            raise OSError(errno.ESTALE, "changed")
        return data

    def _close_file(self) -> None:
        if self._open:
            os.close(self._open[1])
            self._open = None
