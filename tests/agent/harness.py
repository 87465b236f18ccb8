"""One transfer between two folders, and ways to look at the result."""

import os
import stat
from collections import defaultdict
from pathlib import Path as FilePath

from quickcast_app import messages as m
from quickcast_app.errors import QuickCastError
from quickcast_app.transport.wire import FRAME_OVERHEAD, OVERHEAD, Kind
from tests.agent.rig import Rig
from tests.transport.memory import Path


def options_of(exclude=(), files=None, follow_links=False, basis=(), **options):
    selection = m.Selection(tuple(exclude), files and tuple(map(os.fsencode, files)), follow_links)
    return m.Options(selection, basis=tuple(map(os.fsencode, basis)), **options)


class Copier:
    """One transfer, from the folder `source` to the folder `target`."""

    def __init__(self, source, target, path=b"data", dest=None, checksum=False, version=2, **options):
        """`options` are those of a request."""
        self.rig, self.version, self.options = Rig(), version, options_of(**options)
        self.wire = 0  # bytes of all datagrams, both ways
        self.source, self.target = source, target
        self.path, self.dest, self.checksum = path, dest or path, checksum
        self.payload = 0  # content bytes that were sent
        self.restart_sender()
        self.restart_receiver()

    def restart_sender(self):
        self.sender = self.rig.host(self.source)
        self.prepared = self.rig.prepare(
            self.sender, "id", self.path, self.checksum, self.version, self.options
        )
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

        base = self.sender.agent._sources.offers["id"].stages[-1]

        def far_enough():
            for datagram in self.sender.sent:
                if datagram[1] == Kind.DATA and int.from_bytes(datagram[16:24]) >= base:
                    self.payload += len(datagram) - OVERHEAD
            self.datagrams += self.sender.sent
            for sent in (self.sender.sent, self.receiver.sent):
                self.wire += sum(len(datagram) + FRAME_OVERHEAD for datagram in sent)
                sent.clear()
            return self.payload >= enough or self.receiver.last(m.Received)

        stream = rig.start(
            self.sender, [self.receiver], self.prepared, self.dest, self.checksum, options=self.options
        )
        rig.clock.run_until(far_enough)
        rig.tell_all(m.CloseStream(stream))
        self.receiver.workers.drain()
        return self

    @property
    def error(self):
        return self.receiver.last(m.Received).error

    @property
    def tally(self):
        return self.receiver.last(m.Received).tally

    def report(self, change):
        """The paths in the receiver's report."""
        return [os.fsdecode(row.path) for row in self.rows(change)]

    def rows(self, change):
        rows = []
        while len(rows) < self.tally.counts.get(change, 0):
            self.receiver.obey(m.ListFiles(0, "id", change, len(rows), 1000))
            self.receiver.workers.drain()
            assert self.receiver.last(m.Listed).rows
            rows += self.receiver.last(m.Listed).rows
        return rows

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


def hard_links(top):
    """The sets of paths that are one file."""
    names = defaultdict(set)
    for folder, _, files in os.walk(top):
        for path in (os.path.join(folder, name) for name in files):
            if not os.path.islink(path):
                names[os.stat(path).st_ino].add(os.path.relpath(path, top))
    return {frozenset(paths) for paths in names.values() if len(paths) > 1}


def partial_files(root):
    return [path for path in (root / ".quickcast").glob("partial-*/**/*") if path.is_file()]
