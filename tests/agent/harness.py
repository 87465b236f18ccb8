"""One transfer between two folders, and ways to look at the result."""

import os
import stat
from pathlib import Path as FilePath

from quickcast_app import messages as m
from quickcast_app.errors import QuickCastError
from quickcast_app.transport.wire import OVERHEAD, Kind
from tests.agent.rig import Rig
from tests.transport.memory import Path


class Copier:
    """One transfer, from the folder `source` to the folder `target`."""

    def __init__(self, source, target, path=b"data", dest=None, checksum=False):
        self.rig = Rig()
        self.source, self.target = source, target
        self.path, self.dest, self.checksum = path, dest or path, checksum
        self.payload = 0  # content bytes that were sent
        self.restart_sender()
        self.restart_receiver()

    def restart_sender(self):
        self.sender = self.rig.host(self.source)
        self.prepared = self.rig.prepare(self.sender, "id", self.path, self.checksum)
        if isinstance(self.prepared, m.Unsendable):
            raise QuickCastError(self.prepared.reason)

    def restart_receiver(self):
        self.receiver = self.rig.host(self.target)

    def kill_receiver(self):
        """As SIGKILL would: what it has not written is lost."""
        self.receiver.stop()

    def run(self, path=None, fraction=None, seed=0):
        """Runs one stream, to the end or until it has sent that `fraction` of the content."""
        rig, content, self.datagrams = self.rig, self.prepared.content, []
        rig.path, self.receiver.said[:] = path or Path(), []
        rig.random.seed(seed)
        enough = self.payload + max(1, content.size * fraction) if fraction is not None else float("inf")

        def far_enough():
            for datagram in self.sender.sent:
                if datagram[1] == Kind.DATA and int.from_bytes(datagram[16:24]) >= content.manifest_size:
                    self.payload += len(datagram) - OVERHEAD
            self.datagrams += self.sender.sent
            self.sender.sent.clear()
            return self.payload >= enough or self.receiver.last(m.Received)

        stream = rig.start(self.sender, [self.receiver], self.prepared, self.dest, self.checksum)
        rig.clock.run_until(far_enough)
        rig.tell_all(m.CloseStream(stream))
        self.receiver.workers.drain()
        return self

    @property
    def error(self):
        return self.receiver.last(m.Received).error

    @property
    def warnings(self):
        """The source's, and then the receiver's."""
        return [*self.prepared.warnings, *self.receiver.last(m.Received).warnings]


def snapshot(top):
    """All that a copy must preserve."""
    found, paths = {}, [FilePath(top)]
    while paths:
        path = paths.pop()
        status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            paths += path.iterdir()
            content = "folder"
        else:
            content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else path.read_bytes()
        found[str(path.relative_to(top))] = (status.st_mode, status.st_mtime_ns, content)
    return found


def partial_files(root):
    return [path for path in (root / ".quickcast").glob("partial-*/**/*") if path.is_file()]
