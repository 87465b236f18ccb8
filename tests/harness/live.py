"""Real agents on the in-memory network and the real clock, for tests that need the controller as a process."""

import asyncio
import contextlib
import random
import shutil
from functools import partial
from pathlib import Path

from benchmarks.model_network import ModelNetwork, modelled
from quickcast_app import messages as m
from tests.harness.disk import new_folder
from tests.harness.host import Host
from tests.harness.network import Network


class _Connection(asyncio.Protocol):
    """A host's connection to the controller. Its agent ends with it."""

    def __init__(self, host):
        self._host = host
        self._frames = m.FrameReader(m.ToAgent)

    def connection_made(self, transport):
        self._host.start()
        self._host.tell = lambda message: transport.is_closing() or transport.write(m.encode(message))
        self._host.tell(self._host.hello())

    def data_received(self, data):
        for command in self._frames.feed(data):
            self._host.obey(command)

    def connection_lost(self, error):
        self._host.kill()


class LiveNetwork(ModelNetwork):
    """Every datagram costs processor time, so give its links a few Mbit/s."""

    def set_link(self, a, b, up):
        self._cables[a, b].carrier = self._cables[b, a].carrier = up
        super().set_link(a, b, up)

    @contextlib.contextmanager
    def _running_agents(self, wiring):
        network, folder = Network(self._loop, wiring, self._switches, random.Random(0)), Path(new_folder())
        self._cables = network.cables
        hosts = [Host(name, folder / str(at), self._loop, network) for at, name in enumerate(network.places)]
        self.roots = {host.site: host.disk.folder for host in hosts}
        try:
            yield {host.site: _Connection(host) for host in hosts}
        finally:
            for host in hosts:
                host.kill()
            shutil.rmtree(folder)


live_network = partial(modelled, kind=LiveNetwork)
