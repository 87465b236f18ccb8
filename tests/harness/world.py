"""Joins the controller, the hosts and the switches, and offers all that a user or a fault can do to them.

Each method returns when all that it causes at once has happened. Time passes only in `wait` and its kin.
"""

import random
import shutil
import weakref
from collections import Counter
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from quickcast_app import messages as m
from quickcast_app.api.schemas import LinkChange, SiteChange, TransferRequest
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.settings import Settings
from quickcast_app.transport.wire import SOURCE, Kind, Sealer
from tests.harness.clock import Clock, Pipe
from tests.harness.controller import Controller, Database
from tests.harness.disk import new_folder
from tests.harness.host import Host
from tests.harness.network import Cable, Network
from tests.harness.switch import ModelSwitch, ofp
from tests.harness.transcript import Transcript
from tests.harness.transfer import Transfer

ENDLESS = 10**9  # bytes; more than any test waits for
PORT_FAULTS = {  # a port's config and state
    "LINK_DOWN": (0, ofp.OFPPS_LINK_DOWN),
    "PORT_DOWN": (ofp.OFPPC_PORT_DOWN, ofp.OFPPS_LIVE),
    "NO_FWD": (ofp.OFPPC_NO_FWD, ofp.OFPPS_LIVE),
    "NO_RECV": (ofp.OFPPC_NO_RECV, ofp.OFPPS_LIVE),
    "BLOCKED": (0, ofp.OFPPS_BLOCKED | ofp.OFPPS_LIVE),
    "not LIVE": (0, 0),
}


class AgentLink:
    def __init__(self, site):
        self.site = site

    def refuse(self, reason):
        self.send(m.Refused(reason))


class World:
    """With `filed`, the controller is told only that, and discovers the rest. `scheme` is a name or an object.

    Timers fire on multiples of `tick`, and a message to or from the controller takes `lag` seconds.
    """

    kind_of_controller = Controller

    def __init__(
        self,
        topology="gscale",
        seed=0,
        connect=True,
        scheme=None,
        database=None,
        filed=None,
        tick=1 / 64,
        lag=0.0,
        **settings,
    ):
        self.topology = load_topology(topology).scaled_to(10e6) if isinstance(topology, str) else topology
        if isinstance(scheme, str):
            settings["scheme"], scheme = scheme, None
        self.settings = Settings(**settings)
        self.wiring = conventional_wiring(self.topology)
        self.clock, self.tick, self.lag = Clock(1000.0), tick, lag
        self.transcript = Transcript()
        self._to_read = {side: m.FrameReader(side) for side in (m.FromAgent, m.ToAgent)}
        self.told, self.said = self.transcript.told, self.transcript.said
        self.strict = True  # whether the switches must hold a stream's whole tree when it starts
        chance = random.Random(seed)
        self.switches = {
            site: ModelSwitch(wired.datapath_id, chance, self.clock.time)
            for site, wired in self.wiring.items()
        }
        self.network = Network(self.clock, self.wiring, self.switches, chance, self.transcript.note_packets)
        self.cables = self.network.cables
        for ends, link in self.topology.links_by_ends.items():
            self.cables[ends].delay = link.delay
        self.folder = Path(new_folder())
        self._remove_folder = weakref.finalize(self, shutil.rmtree, self.folder)
        self.hosts = {
            site: Host(site, self.folder / str(number), self.clock, self.network, self._beacon)
            for number, site in enumerate(self.topology.hosts)
        }
        self.agent_links, self.switch_links = {}, {}  # the connections to the controller, by site
        self._site_of = {switch: site for site, switch in self.switches.items()}
        self.database = database or Database()
        known = filed or self.topology, filed is not None
        self.controller = self.kind_of_controller(
            self.clock, tick, self.settings, *known, scheme, self.database, self._to_switch
        )
        self.restart(connect)

    def close(self):
        for host in self.hosts.values():
            host.kill()
        self.database.close()
        self._remove_folder()

    # Time

    @property
    def now(self):
        return self.clock.now

    def wait(self, seconds, tick=None):
        """A long `tick` makes a long wait cheap, but starves any stream that is flowing."""
        end = self.now + seconds
        self.clock.settle()
        while self.clock.now < end:
            self.clock.advance(end, tick or self.tick)

    def reaches(self, condition, within):
        """Waits for the condition, and returns whether it came in time."""
        end = self.now + within
        self.clock.settle()
        while not condition():
            if self.clock.now >= end:
                return False
            self.clock.advance(end, self.tick)
        return True

    def wait_for(self, condition, within=120):
        assert self.reaches(condition, within), f"still false after {within} s"

    def finish(self, *transfers):
        for transfer in transfers:
            self.wait_for(lambda transfer=transfer: transfer.ended)

    # Users

    def submit(self, source, receivers, key=None, **request):
        """`receivers` has spaces between the names."""
        return self.find(self.controller.submit(_request(source, receivers, request), key).id)

    def plan(self, source, receivers, **request):
        return self.controller.plan(_request(source, receivers, request))

    def cancel(self, transfer):
        self.controller.cancel(transfer.id)

    def pause(self, transfer):
        self.controller.pause(transfer.id)

    def resume(self, transfer):
        self.controller.resume(transfer.id)

    def set_priority(self, transfer, priority):
        self.change(transfer, priority=priority)

    def change(self, transfer, **changes):
        self.controller.change(transfer.id, **changes)

    def change_link(self, a, b, **changes):
        self.controller.change_link(LinkChange(a, b, **changes))

    def change_site(self, site, **changes):
        self.controller.change_site(site, SiteChange(**changes))

    def find(self, transfer_id):
        return Transfer(self, transfer_id)

    def transfers(self):
        return list(map(self.find, self.controller.transfer_ids()))

    def link(self, a, b):
        """As REST shows it, in the direction that the topology has it."""
        links = self.controller.network().links
        return next((link for link in links if {link.source, link.target} == {a, b}), None)

    # The controller

    def kill_controller(self):
        self.controller.kill()
        for site in list(self.agent_links):
            self._close_agent_link(site)
        for site in list(self.switch_links):
            self._close_switch_link(site)

    def restart(self, connect=True):
        """Starts a new controller on the same database, as after SIGKILL."""
        self.kill_controller()
        self.controller.start()
        self.clock.settle()
        for site in self.topology.sites if connect else ():
            self._open_switch_link(site)
            for host in self.topology.hosts_at[site]:
                self._open_agent_link(host)
        self.clock.settle()

    # Agents

    def connect_agent(self, site, **hello):
        """Starts one if none is running. `hello` may give its features and its limits."""
        self._open_agent_link(site, **hello)
        self.clock.settle()

    def _open_agent_link(self, site, **hello):
        host = self.hosts[site]
        self._close_agent_link(site)
        if not host.agent:
            host.start()
        link = self.agent_links[site] = AgentLink(site)
        link.up = Pipe(self.clock, self.lag, partial(self.controller.heard, link))
        link.down = Pipe(self.clock, self.lag, host.obey)
        link.send, host.tell = partial(self._to_agent, link), partial(self._from_agent, link)
        host.tell(host.hello(**hello))

    def cut_agent(self, site, noticed=True):
        """Its connection ends, and it lives on. Unless that is `noticed`, the controller talks to nobody."""
        if (link := self._close_agent_link(site)) and noticed:
            self.controller.heard(link, None)
        self.clock.settle()

    def kill_agent(self, site, noticed=True):
        self.hosts[site].kill()
        self.cut_agent(site, noticed)

    def say(self, site, message):
        """For what no sound agent of this release would say."""
        self.hosts[site].tell(message)
        self.clock.settle()

    def forge(self, stream, site, count):
        """Hands a receiver datagrams that were sealed with the wrong key."""
        (socket,) = self.network.sockets[site, stream.address, self.settings.data_port]
        sealer = Sealer(socket.order.channel.stream, bytes(32), SOURCE, Counter())
        socket.deliver([sealer.seal(Kind.PROBE) for _ in range(count)])

    def answer_to_hello(self, name):
        """What the controller first says to a stranger that gives this name."""
        answers = []
        link = AgentLink(name)
        link.send = answers.append
        for message in (m.Hello(m.VERSION, name), None):
            self.controller.heard(link, message)
            self.clock.settle()
        return answers[0]

    def _close_agent_link(self, site):
        if link := self.agent_links.pop(site, None):
            link.up.close()
            link.down.close()
            self.hosts[site].tell = None
            self.transcript.rates.pop(site, None)
        return link

    def _from_agent(self, link, message):
        self.said[link.site].append(message)
        link.up.send(*self._to_read[m.FromAgent].feed(m.encode(message)))

    def _to_agent(self, link, message):
        self.transcript.note_told(link.site, message)
        if self.agent_links.get(link.site) is not link:
            self.transcript.rates.pop(link.site, None)  # they will never arrive
        if self.strict and isinstance(message, m.Send):
            stream = self.transcript.streams[message.channel.stream]
            reached, _ = self.network.walk(link.site, stream.address, self.settings.data_port, True)
            assert reached == Counter(stream.receivers), "a stream starts before its tree is whole"
        link.down.send(*self._to_read[m.ToAgent].feed(m.encode(message)))

    # Switches and links

    def connect_switch(self, site):
        self._open_switch_link(site)
        self.clock.settle()

    def _open_switch_link(self, site):
        wired, switch = self.wiring[site], self.switches[site]
        self._close_switch_link(site)
        self.switch_links[site] = SimpleNamespace(
            up=Pipe(self.clock, self.lag, lambda event: event()),
            down=Pipe(self.clock, self.lag, partial(self._switch_takes, site)),
        )
        ports = [_port(switch, number, self.cables[site, other]) for other, number in wired.ports.items()]
        ports += [
            *(_port(switch, host.port, Cable()) for host in wired.hosts.values()),
            _port(switch, ofp.OFPP_LOCAL, Cable(), switch.name),
        ]
        self.controller.switch_connected(switch, ports)

    def disconnect_switch(self, site):
        if self._close_switch_link(site):
            self.controller.switch_disconnected(self.switches[site])
        self.clock.settle()

    def stall_switch(self, site, stalled=True):
        """A stalled switch forwards packets, but leaves the controller's messages unread."""
        self.switches[site].stalled = stalled
        self._switch_takes(site, b"")
        self.clock.settle()

    def set_link(self, a, b, up, shown_as="LINK_DOWN"):
        """`shown_as` is how its ports tell that it is down: one of PORT_FAULTS."""
        for near, far in ((a, b), (b, a)):
            cable = self.cables[near, far]
            cable.carrier, cable.shown_as = up, shown_as
            port = _port(self.switches[near], self.wiring[near].ports[far], cable)
            status = SimpleNamespace(datapath=self.switches[near], desc=port, reason=ofp.OFPPR_MODIFY)
            self._from_switch(near, self.controller.port_changed, status)
        self.clock.settle()

    def _close_switch_link(self, site):
        if link := self.switch_links.pop(site, None):
            link.up.close()
            link.down.close()
            self.switches[site].inbox.clear()
        return link

    def _to_switch(self, switch, data):
        if link := self.switch_links.get(self._site_of.get(switch)):
            link.down.send(data)

    def _from_switch(self, site, event, message):
        if link := self.switch_links.get(site):
            link.up.send(partial(event, message))

    def _switch_takes(self, site, data):
        switch = self.switches[site]
        switch.take(data)
        if replies := switch.replies():
            self._from_switch(site, self.controller.replied, replies)
        while switch.sent_out:
            port, frame = switch.sent_out.pop()
            if far_end := self.network.far_ends.get((site, port)):
                other, other_port, cable = far_end
                if not cable.dead:
                    self._enter(other, other_port, frame)

    def _beacon(self, name, order, frame):
        site, host = self.network.places[name]
        self._enter(site, host.port, frame, order.group, order.port)

    def _enter(self, site, port, frame, address=None, udp_port=None):
        """One of discovery's frames reaches a switch, which may hand it to the controller."""
        switch = self.switches[site]
        if not switch.stalled and ofp.OFPP_CONTROLLER in switch.forward(port, address, udp_port):
            tagged = frame[:12] + switch.tag + frame[12:]
            packet = SimpleNamespace(datapath=switch, match={"in_port": port}, data=tagged)
            self._from_switch(site, self.controller.packet_in, packet)

    # Measurements

    def walk(self, site, address, port=None):
        """The copies of a packet from a site's host that would reach each host, and enter each link."""
        return self.network.walk(site, address, port or self.settings.data_port)

    def allotments(self):
        """Each stream that the running controller has given a rate and not closed, with the rate."""
        streams = self.transcript.streams
        return [(streams[n], rate) for given in self.transcript.rates.values() for n, rate in given.items()]

    @property
    def rates(self):
        """By the stream's address."""
        return {stream.address: rate for stream, rate in self.allotments()}

    def allotted(self):
        """The bit/s allotted on each direction of each link, by where the switches really send packets."""
        loads = Counter()
        for stream, rate in self.allotments():
            for arc in self.walk(stream.source, stream.address)[1]:
                loads[arc] += rate
        return loads

    def intake(self, transfer, seconds):
        """Waits, and returns the bit/s of content that reached each receiver meanwhile. Repeats count once."""
        arrived = self.transcript.arrived = {}
        self.wait(seconds)
        self.transcript.arrived = None
        sizes = {site: ranges.size for (owner, site), ranges in arrived.items() if owner == transfer.id}
        return {receiver.site: 8 * sizes.get(receiver.site, 0) / seconds for receiver in transfer.receivers}

    def served(self, transfer):
        """Waits a moment, and returns the receivers that data reached."""
        return [site for site, rate in self.intake(transfer, 0.25).items() if rate]

    def sends(self, site):
        return [message for message in self.told[site] if isinstance(message, m.Send)]

    def entries(self):
        """Those of streams. Discovery's own flows expire by themselves."""
        return sum(
            len(switch.groups) + sum(not flow.hard_timeout for flow in switch.flows)
            for switch in self.switches.values()
        )

    def carried(self):
        """The bytes that have entered all links."""
        return sum(cable.carried for cable in self.cables.values())

    def table_changes(self):
        return sum(switch.changes for switch in self.switches.values())


def _request(source, receivers, request):
    size = {} if request.get("path") else {"size": ENDLESS}
    return TransferRequest(source, receivers.split(), **size | request)


def _port(switch, number, cable, name=""):
    config, state = (0, ofp.OFPPS_LIVE) if cable.carrier else PORT_FAULTS[cable.shown_as]
    state &= ~0 if switch.sets_live else ~ofp.OFPPS_LIVE
    return SimpleNamespace(port_no=number, name=name.encode(), config=config, state=state)
