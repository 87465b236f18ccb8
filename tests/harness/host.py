"""A machine: a disk, a place on the network, and a real agent that can be killed."""

import errno
import os
import socket
import struct

from quickcast_app import messages as m
from quickcast_app import packets
from quickcast_app.agent.agent import Agent
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.disk.store import DiskStore
from tests.harness.disk import Disk


class Host:
    """Also the Network that its agent sees. `beacon` takes the host whose port it uses, an Announce and its frame."""

    def __init__(self, site, folder, clock, network, beacon=None):
        folder.mkdir(exist_ok=True)
        self.site = site
        self.disk = Disk(folder, clock)
        self.agent = None
        self.relays = True
        self.tell = None  # takes the agent's messages, while it has a controller
        self.on_said = None  # is shown them, with a controller or without
        self.plugged_into = site  # the host whose port its beacons reach, if any
        self._root = Root(folder)
        self._clock, self._network, self._beacon = clock, network, beacon
        self._orders = {}  # the latest, by address

    def start(self):
        def tell(message):
            for listener in (self.on_said, self.tell):
                if listener and self.agent is agent:
                    listener(message)

        self.agent = agent = Agent(
            DiskStore(self._root, self.disk), self, self._clock, tell, relays=self.relays
        )

    def kill(self):
        agent, self.agent, self.tell = self.agent, None, None
        if agent:
            agent.close()
            self.disk.drain()

    def hello(self, features=m.FEATURES, **limits):
        held = {"transfers": self.agent.transfers(), "streams": self.agent.streams()}
        held["relays"] = self.relays and m.RELAY in features
        return m.Hello(m.VERSION, self.site, features=features, packet_path=packets.PATH, **held, **limits)

    def obey(self, command):
        if isinstance(command, m.Send | m.Receive):
            self._orders[command.channel.address] = command
        self.agent.obey(command)

    def open(self, interface, group, ports, dscp, deliver):
        if interface != self._network.places[self.site][1].address:
            raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))
        return self._network.open(self.site, group, ports, deliver, self._orders[group])

    def announce(self, order):
        if self.plugged_into and self._beacon:
            source = self._network.places[self.plugged_into][1].address
            self._beacon(self.plugged_into, order, _frame(source, order))


def _frame(source, order):
    udp = struct.pack("!HHHH", 1234, order.port, 8 + len(order.token), 0) + order.token
    addresses = socket.inet_aton(source), socket.inet_aton(order.group)
    ip = struct.pack("!BxH4xBB2x4s4s", 0x45, 20 + len(udp), 1, socket.IPPROTO_UDP, *addresses)
    return bytes(12) + b"\x08\x00" + ip + udp
