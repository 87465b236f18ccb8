"""Real agents on real files, with a simulated clock, network and threads. The test plays the controller."""

import errno
import heapq
import itertools
import random
from dataclasses import dataclass, field

from quickcast_app import messages as m
from quickcast_app.agent.agent import Agent
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.disk.store import DiskStore
from tests.transport.memory import Path, as_trains, split

STALL_LIMIT = 5.0
PLAIN = m.Options()


@dataclass(order=True)
class Timer:
    time: float
    order: int
    callback: object = field(compare=False)

    def when(self):
        return self.time

    def cancel(self):
        self.callback = None


class Clock:
    def __init__(self):
        self.now = 0.0
        self.timers = []
        self._order = itertools.count()

    def time(self):
        return self.now

    def call_at(self, when, callback):
        heapq.heappush(self.timers, timer := Timer(when, next(self._order), callback))
        return timer

    def run_until(self, condition, seconds=600):
        end = self.now + seconds
        while not condition():
            assert self.timers and self.now < end, "it never happened"
            timer = heapq.heappop(self.timers)
            if timer.callback:
                self.now = max(self.now, timer.time)
                timer.callback()

    def run_for(self, seconds):
        over = []
        self.call_at(self.now + seconds, lambda: over.append(True))
        self.run_until(lambda: over, seconds + 1)


class Workers:
    """Runs one job of each kind at a time. A kind in `stuck` waits until `release`."""

    def __init__(self, clock):
        self.stuck = set()
        self.unfinished = 0
        self.submitted = []
        self.after_job = lambda kind: None
        self._clock = clock
        self._held = []
        self._free_at = {}

    def submit(self, kind, job, finished):
        def run():
            if kind in self.stuck:
                self._held.append(run)
                return
            try:
                result, error = job(), None
            except Exception as failure:
                result, error = None, failure
            self.unfinished -= 1
            self.after_job(kind)
            finished(result, error)

        self.submitted.append(kind)
        self.unfinished += 1
        self._free_at[kind] = max(self._clock.now, self._free_at.get(kind, 0)) + 0.0001
        self._clock.call_at(self._free_at[kind], run)

    def release(self):
        self.stuck = set()
        while self._held:
            self._clock.call_at(self._clock.now, self._held.pop(0))

    def drain(self):
        self._clock.run_until(lambda: not self.unfinished)


class Socket:
    mtu = 1500

    def __init__(self, host, group, ports, deliver):
        self.host, self.group, self.ports, self.deliver = host, group, ports, deliver

    def send(self, trains):
        datagrams = split(trains)
        if self.host.send_error:
            raise OSError(self.host.send_error, "refused")
        self.host.sent += datagrams
        self.host.rig.carry(self, datagrams)

    def close(self):
        self.host.sockets.remove(self)
        self.deliver = lambda trains: None


class Host:
    """An agent, and the network as it sees it."""

    def __init__(self, rig, root, **options):
        self.rig, self.root = rig, root
        self.said, self.sent, self.sockets = [], [], []
        self.descriptors = 10**6  # that are left for sockets
        self.send_error = None
        self.workers = Workers(rig.clock)
        self.store = DiskStore(Root(root), self.workers)
        self.agent = Agent(self.store, self, rig.clock, self.said.append, **options)
        self.obey = self.agent.obey
        self.welcome()

    def welcome(self):
        self.obey(m.Welcome("10.0.0.1", 0.1, STALL_LIMIT))

    def open(self, interface, group, ports, dscp, deliver):
        if len(self.sockets) >= self.descriptors:
            raise OSError(errno.EMFILE, "Too many open files")
        self.sockets.append(Socket(self, group, ports, deliver))
        return self.sockets[-1]

    def stop(self):
        self.agent.close()
        self.workers.drain()

    def last(self, kinds, transfer=None):
        fitting = (each for each in reversed(self.said) if isinstance(each, kinds))
        return next((each for each in fitting if not transfer or each.transfer == transfer), None)

    def wait_for(self, kinds, transfer):
        self.rig.clock.run_until(lambda: self.last(kinds, transfer))
        return self.last(kinds, transfer)

    @property
    def held_up(self):
        return report.held_up if (report := self.last(m.Report)) else {}

    def troubles(self):
        reports = [each for each in self.said if isinstance(each, m.Report)]
        return {peer.trouble for each in reports for stream in each.streams for peer in stream.receivers}


class Rig:
    def __init__(self):
        self.clock = Clock()
        self.hosts = []
        self.path, self.random = Path(), random.Random(0)
        self.rates = {}  # by sending host, and then by stream
        self._numbers = itertools.count(1)
        self._allot()

    def host(self, root, **options):
        root.mkdir(exist_ok=True)
        self.hosts.append(Host(self, root, **options))
        return self.hosts[-1]

    def prepare(self, source, transfer, path, checksum=False, version=2, options=PLAIN):
        source.obey(m.Prepare(transfer, path, 0, checksum, version, options.selection))
        return source.wait_for(m.Prepared | m.Unsendable, transfer)

    def start(self, source, receivers, prepared, dest, checksum=False, rate=100e6, options=PLAIN):
        """Opens a stream as the controller does: `Send` follows every receiver's `Listening`."""
        number = next(self._numbers)
        channel = m.Channel(number, f"group {number}", 1, 2, 1500, number.to_bytes(32), len(receivers))
        for origin, host in enumerate(receivers, 1):
            host.obey(
                m.Receive(prepared.transfer, prepared.content, dest, checksum, channel, origin, 0.01, options)
            )

        def send_when_all_listen():
            if all(m.Listening(number) in host.said for host in receivers):
                source.obey(m.Send(prepared.transfer, channel, compress=options.compress))
                self.set_rate(source, number, rate)
            else:
                self.clock.call_at(self.clock.now + 0.05, send_when_all_listen)

        send_when_all_listen()
        return number

    def send(self, source, receivers, transfer, path, dest=None, **options):
        return self.start(source, receivers, self.prepare(source, transfer, path), dest or path, **options)

    def set_rate(self, source, stream, rate):
        self.rates.setdefault(source, {})[stream] = rate
        source.obey(m.Rates({stream: rate}))

    def tell_all(self, command):
        for host in self.hosts:
            host.obey(command)

    def carry(self, origin, datagrams):
        path, chance = self.path, self.random.random
        for socket in [socket for host in self.hosts for socket in host.sockets]:
            if (socket.group, socket.ports[0]) != (origin.group, origin.ports[1]):
                continue
            arriving = [each for each in datagrams if chance() >= path.loss]
            arriving += [each for each in arriving if chance() < path.duplicates]
            arriving = [each[:-1] + b"?" if chance() < path.corruption else each for each in arriving]
            self.clock.call_at(
                self.clock.now + path.delay + chance() * path.jitter,
                lambda socket=socket, arriving=arriving: socket.deliver(as_trains(arriving)),
            )

    def _allot(self):
        for source, rates in self.rates.items():
            source.obey(m.Rates(rates))
        self.clock.call_at(self.clock.now + 1, self._allot)
