"""Real files at both ends, with the network and the agent's threads simulated."""

import os
import stat
import threading
from collections import deque
from pathlib import Path as FilePath

from quickcast_app import messages as m
from quickcast_app.agent.incoming import Incoming
from quickcast_app.agent.outgoing import Outgoing
from quickcast_app.agent.root import Root
from quickcast_app.transport.wire import Kind, Phase
from tests.transport.memory import Path, Session


class Copier:
    """One transfer, from the folder `source` to the folder `target`."""

    def __init__(self, source, target, path=b"data", dest=None, checksum=False):
        self.roots = Root(source), Root(target)
        self.path, self.dest, self.checksum = path, dest or path, checksum
        self.jobs = deque()
        self.payload = 0  # content bytes that were sent
        self.restart_sender()
        self.restart_receiver()

    def restart_sender(self):
        self.outgoing = Outgoing(
            self.roots[0], m.Prepare("id", self.path, 0, self.checksum), threading.Event()
        )

    def restart_receiver(self):
        order = m.Receive("id", self.outgoing.content, self.dest, self.checksum, None, 1, 0.01)
        self.incoming = Incoming(self.roots[1], order, lambda *job: self.jobs.append(job), lambda: None)

    def kill_receiver(self):
        """As SIGKILL would: what it has not written is lost."""
        self.incoming.abandon("killed")
        self.run_jobs()

    def run_jobs(self):
        while self.jobs:
            job, finished = self.jobs.popleft()
            try:
                result, error = job(), None
            except Exception as failure:
                result, error = None, failure
            finished(result, error)

    def run(self, path=None, fraction=None, seed=0):
        """Runs one stream, to the end or until that `fraction` of the content is there."""

        def far_enough():
            incoming, size = self.incoming, self.outgoing.content.size
            return (
                fraction is not None
                and incoming.phase >= Phase.CONTENT
                and incoming.lacking <= size * (1 - fraction)
            )

        stream = Session(self.outgoing, [self.incoming], [path or Path()], 100e6, seed, between=self.run_jobs)
        stream.run(until=far_enough)
        self.datagrams = [datagram for _, datagram in stream.sent]
        content = [d for d in self.datagrams if int.from_bytes(d[16:24]) >= self.outgoing.manifest_size]
        self.payload += sum(len(datagram) - 40 for datagram in content if datagram[1] == Kind.DATA)
        if fraction is None:
            assert self.incoming.phase == Phase.ENDED
            self.outgoing.close()
        return self

    @property
    def error(self):
        return self.incoming.error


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
