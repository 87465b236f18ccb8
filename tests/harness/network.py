"""Cables and sockets. A datagram goes where the switches' tables send it, unless a cable loses it."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from quickcast_app.transport.wire import FRAME_OVERHEAD, IP_UDP_OVERHEAD
from tests.transport.memory import as_trains, split

_QUEUE_SECONDS = 0.1


@dataclass
class Cable:
    """One direction of a link. Only a loss of carrier is announced by its switches."""

    carrier: bool = True
    shown_as: str = "LINK_DOWN"  # by its port, while it has none
    loss: float = 0.0  # 1 makes it a black hole
    mtu: float = math.inf
    bottleneck: float = math.inf  # the bit/s that get through, whatever the topology says
    delay: float = 0.0  # seconds
    carried: int = 0  # the bytes that have entered it
    _busy_until: float = 0.0

    @property
    def dead(self):
        return not self.carrier or self.loss == 1

    def mend(self):
        """Ends every silent fault."""
        self.loss, self.mtu, self.bottleneck = 0.0, math.inf, math.inf

    def carry(self, datagrams, now, pick):
        if not self.carrier:
            return []
        if self.loss:
            datagrams = [each for each in datagrams if pick.random() >= self.loss]
        if self.mtu < math.inf:
            datagrams = [each for each in datagrams if len(each) + IP_UDP_OVERHEAD <= self.mtu]
        if self.bottleneck < math.inf:
            datagrams = [each for each in datagrams if self._has_room(each, now)]
        return datagrams

    def _has_room(self, datagram, now):
        if self._busy_until > now + _QUEUE_SECONDS:
            return False
        self._busy_until = max(now, self._busy_until) + 8 * (len(datagram) + FRAME_OVERHEAD) / self.bottleneck
        return True


class Socket:
    """`order` is the Send or Receive for which the agent opened it."""

    mtu = 1500

    def __init__(self, network, site, address, ports, deliver, order):
        self.site, self.address, self.order, self.deliver = site, address, order, deliver
        self.listen_port, self.send_port = ports
        self.closed = False
        self._network = network

    def send(self, trains):
        assert not self.closed, "a closed socket is used"
        self._network.send(self, split(trains))

    def close(self):
        self.closed = True
        self._network.close(self)


class Network:
    """`watch` is shown each socket that sends, how many datagrams, and those that then reach each host."""

    def __init__(self, clock, wiring, switches, pick, watch=None):
        self.wiring, self.switches = wiring, switches
        self.cables = {(site, other): Cable() for site, wired in wiring.items() for other in wired.ports}
        self.sockets = {}  # by host, address and port
        self.firewalled = set()  # the hosts that drop all that reaches them
        self._clock, self._pick, self._watch = clock, pick, watch
        self.rewire()

    def rewire(self):
        """Call after changing the wiring."""
        self.places = {
            name: (site, it) for site, wired in self.wiring.items() for name, it in wired.hosts.items()
        }
        self.host_cables = {name: Cable() for name in self.places}  # toward each
        self.host_on = {(site, it.port): name for name, (site, it) in self.places.items()}
        self.far_ends = {
            (site, port): (other, self.wiring[other].ports[site], self.cables[site, other])
            for site, wired in self.wiring.items()
            for other, port in wired.ports.items()
        }

    def open(self, site, address, ports, deliver, order):
        socket = Socket(self, site, address, ports, deliver, order)
        self.sockets.setdefault((site, address, socket.listen_port), []).append(socket)
        return socket

    def close(self, socket):
        key = socket.site, socket.address, socket.listen_port
        self.sockets[key].remove(socket)
        if not self.sockets[key]:
            del self.sockets[key]

    def send(self, socket, datagrams):
        address, port, now = socket.address, socket.send_port, self._clock.time()
        arrivals, crossed = [], set()
        start, host = self.places[socket.site]
        delays = {start: 0.0}  # to each switch
        travelling = [(start, host.port, datagrams, wire_size(datagrams))]
        for site, in_port, batch, size in travelling:
            for out in self.switches[site].forward(in_port, address, port, len(batch), size):
                if far_end := self.far_ends.get((site, out)):
                    other, other_port, cable = far_end
                    assert (site, out) not in crossed, "a packet loops"
                    crossed.add((site, out))
                    cable.carried += size
                    delays[other] = delays[site] + cable.delay
                    if left := cable.carry(batch, now, self._pick):
                        travelling.append(
                            (other, other_port, left, size if left is batch else wire_size(left))
                        )
                elif (name := self.host_on.get((site, out))) and name not in self.firewalled:
                    left = self.host_cables[name].carry(batch, now, self._pick)
                    arrivals += [(name, left)] if left else []
        if self._watch:
            self._watch(socket, len(datagrams), arrivals)
        for delay, together in groupby(arrivals, lambda arrival: delays[self.places[arrival[0]][0]]):
            self._clock.call_at(now + delay, partial(self._deliver, address, port, list(together)))

    def _deliver(self, address, port, arrivals):
        for site, datagrams in arrivals:
            for socket in self.sockets.get((site, address, port), ()):
                socket.deliver(as_trains(datagrams))

    def walk(self, sender, address, port, over_dead_cables=False):
        """The copies of a packet from a host that would reach each host, and enter each link."""
        hosts, links = Counter(), Counter()
        start, host = self.places[sender]
        travelling = [(start, host.port)]
        for site, in_port in travelling:
            for out in self.switches[site].forward(in_port, address, port):
                if far_end := self.far_ends.get((site, out)):
                    other, other_port, cable = far_end
                    assert (site, other) not in links, "a packet loops"
                    links[site, other] = 1
                    if over_dead_cables or not cable.dead:
                        travelling.append((other, other_port))
                elif name := self.host_on.get((site, out)):
                    hosts[name] += 1
        return hosts, links


def wire_size(datagrams):
    return sum(map(len, datagrams)) + len(datagrams) * FRAME_OVERHEAD
