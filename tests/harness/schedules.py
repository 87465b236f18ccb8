"""Seeded schedules: a few transfers, a few faults, then a mended network in which everything must end well."""

import contextlib
import math
import random
from dataclasses import replace
from unittest import mock

from quickcast_app.agent.disk import head_start
from quickcast_app.network.topology import HostDetails, Link, SiteDetails, Topology
from quickcast_app.planning.schemes import BUILT_IN
from tests.harness import invariants
from tests.harness.copies import Copies
from tests.harness.eager_relay import EagerRelay
from tests.harness.pair import PairedWorld
from tests.harness.promises import Promises
from tests.harness.switch import Flow, ofp, output_to
from tests.harness.world import PORT_FAULTS, World

SITES, LINKS = "abcde", ("ab", "ac", "ad", "bc", "cd", "de")
# Most schedules move few, large packets. Rates are judged by the hundred packets, so healing needs many.
_CHEAP = {"capacity": 400e3, "mtu": 9000, "tick": 1 / 8, "slot": 1.0, "audit_interval": 10.0}
_BUSY = {"capacity": 2e6, "mtu": 576, "tick": 1 / 32}
_HEALING_ONE_IN, _HOSTS_ONE_IN = 150, 3
_GOODPUT = 0.83  # of a link, with those small packets
_PAUSES = (0, 0, 0, 0.125, 0.125, 0.125, 0.25, 0.25, 0.5, 1)


def play(seed):
    """Raises, and names the seed, if the schedule breaks an invariant."""
    schedule = Schedule(seed)
    try:
        with (
            contextlib.closing(schedule.world),
            _head_starts() if schedule.hashes_slowly else contextlib.nullcontext(),
        ):
            schedule.run()
    except Exception as error:
        error.add_note("\n  ".join([f"in the schedule with seed {seed}:", *schedule.steps]))
        raise


def _head_starts():
    return mock.patch.multiple(head_start, LEAST_UNHASHED=1, LEAST_FILE=1000)


def _with_hosts(mesh, capacity):
    hosts = {
        "a": (
            HostDetails("a1"),
            HostDetails("a2", uplink=capacity),
            HostDetails("a3", downlink=capacity / 2),
        ),
        "c": (HostDetails("c1", downlink=capacity / 2), HostDetails("c2")),
        "e": (HostDetails("e1"),),
    }
    return replace(mesh, details={site: SiteDetails(hosts=each) for site, each in hosts.items()})


class Schedule:
    def __init__(self, seed):
        self.pick = pick = random.Random(seed)
        self.tests_healing = seed % _HEALING_ONE_IN == 0
        self.hashes_slowly = seed % 5 == 1
        options = dict(_BUSY if self.tests_healing else _CHEAP)
        self.capacity = options.pop("capacity")
        mesh = Topology.build("mesh", [Link(a, b, self.capacity) for a, b in LINKS])
        if several := seed % _HOSTS_ONE_IN == 2 or seed % (2 * _HEALING_ONE_IN) == _HEALING_ONE_IN:
            mesh = _with_hosts(mesh, self.capacity)
        self.hosts = list(mesh.hosts)
        options["lag"] = pick.choice([0, options["tick"]])
        if pick.random() < 0.35:
            options["scheme"] = "quickcast-plus"
        if seed % 4 == 3 or seed % (4 * _HEALING_ONE_IN) == _HEALING_ONE_IN:
            options["scheme"] = EagerRelay()
        elif several and not self.tests_healing and seed % 7 < 4:
            options["scheme"] = pick.choice(list(BUILT_IN))
        if pick.random() < 0.4:
            options |= {"max_buckets": 2, "max_groups": 4, "plain_flows": pick.random() < 0.5}
        self.discovers = pick.random() < 0.06
        if self.discovers:
            bare = Topology.build("none", [], mesh.sites * several, (), mesh.details, self.capacity)
            options["filed"] = pick.choice([mesh, bare])
        self.may_fail = not self.tests_healing and pick.random() < 0.15
        if self.may_fail:
            options["wait_limit"] = 5
        if pick.random() < 0.15:
            options["key_packets"] = 2000 if self.tests_healing else 400  # a jumbo frame counts as six
        self.priced = "scheme" in options
        self.overlapping = pick.random() < 0.15
        self.steps = [str({name: getattr(value, "name", value) for name, value in options.items()})]
        self.paired = seed % 4 == 2
        self.deadlines = random.Random(seed) if seed % 3 == 1 else None
        self.world = (PairedWorld if self.paired else World)(
            mesh, seed, connect=False, group_ids=range(10, 18), **options
        )
        self.others_flows = {}  # by switch
        if not self.tests_healing and pick.random() < 0.3:
            for quirk in pick.choices(QUIRKS, k=pick.randint(1, 10)):
                site = pick.choice(SITES)
                self.steps.append(f"{site}: {quirk.__name__} {quirk(self, self.world.switches[site]) or ''}")
        self.world.restart()
        self.disturbed = set()  # the links that have lost packets
        self.world.database.delay = pick.choice([0, options["tick"]])
        self.world.strict = False  # faults damage the tables
        self.promises, self.copies = Promises(self.world), Copies(self.world, pick)
        self.transfers = []
        for host in self.world.hosts.values() if self.hashes_slowly else ():
            host.disk.set_delays(scan=0.375)

    def run(self):
        world, pick = self.world, self.pick
        world.wait(1.5 if self.discovers else 4 * world.lag)
        if self.tests_healing:
            source, *receivers = pick.sample(self.hosts, pick.randint(3, 5))
            watched = self.promises.submit(source, receivers, size=10**12)
            world.wait(1)
            before = world.intake(watched, 1)
            invariants.require(all(before.values()), "a sound network carries data", before)
        count = pick.randint(6, 12) if self.tests_healing else pick.randint(2, 5)
        for fault in pick.choices(list(FAULTS), FAULTS.values(), k=count):
            if world.controller.running and all(transfer.ended for transfer in self.transfers):
                self.submit()  # a fault in an idle network shows little
            if pause := pick.choice(_PAUSES):
                world.wait(pause)
                self.check()
            if world.controller.running or fault not in _NEED_A_CONTROLLER:
                self.steps.append(f"{world.now}: {fault.__name__}")
                self.steps[-1] += f" {fault(self) or ''}"
                self.check()
        world.wait(pick.choice([0, 1, 6] if self.tests_healing else _PAUSES))
        self.mend()
        for transfer in self.transfers:
            if self.tests_healing:
                self.promises.cancel(transfer)  # the network is the watched transfer's from now on
            world.reaches(lambda transfer=transfer: transfer.ended, within=400)
            refused = transfer.admitted is False
            invariants.check_ending(transfer.view, self.may_fail or self.overlapping or refused)
        self.check()
        if self.tests_healing:
            in_turns = self.priced
            invariants.check_healed(world, watched, before, _GOODPUT * self.capacity * in_turns)
            self.promises.cancel(watched)
        endings = [transfer.view for transfer in self.transfers]
        invariants.check_nothing_is_left(world)
        kept = all(flow in switch.flows for switch, flow in self.others_flows.items())
        invariants.require(kept, "no other app's flow is deleted", self.others_flows)
        self.copies.check_at_rest(endings)
        if self.promises.database_was_full or pick.random() < 0.25:
            world.restart(connect=False)
            self.promises.check([transfer.view for transfer in world.transfers()])

    def check(self):
        world = self.world
        if world.controller.running:
            views = [transfer.view for transfer in world.transfers()]
            self.promises.check(views)
            for view in views:
                self.copies.check_shown(view)
            healthy = world.controller.found_dead - self.disturbed
            invariants.require(not healthy, "no healthy link is blamed", healthy)
            invariants.check_trees(world, views)
            invariants.check_loads(world, lambda a, b: self.promises.capacity(a, b) or self.capacity)

    def mend(self):
        world = self.world
        self.steps.append(f"{world.now}: mend")
        if self.paired:
            world.kill_deposed()
        world.database.set_full(False)
        for (a, b), cable in world.cables.items():
            cable.mend()
            if not cable.carrier:
                world.set_link(a, b, up=True)
        if not world.controller.running:
            world.restart(connect=False)
        for name, host in world.hosts.items():
            site = world.topology.site_of(name)
            host.disk.full = False
            host.disk.set_delays()
            if world.switches[site].stalled:
                world.stall_switch(site, False)
            if site not in world.switch_links:
                world.connect_switch(site)
            if name not in world.agent_links:
                world.connect_agent(name)
        self.check()
        for a, b in self.promises.changed_links():
            world.wait_for(lambda a=a, b=b: world.link(a, b))  # discovery may have lost it
            self.promises.change_link(a, b, drained=False, capacity=None)
        for transfer in filter(self.promises.paused, self.transfers):
            self.promises.set_paused(transfer, False)

    def _arc(self):
        return tuple(self.pick.sample(self.pick.choice(LINKS), 2))

    def _disturbed_arc(self):
        self.disturbed.add(frozenset(arc := self._arc()))
        return arc

    # What some real switches are like

    def slow_counters(self, switch):
        period = self.pick.choice([2, 10, 20])
        switch.slow_counters(period, first_in := self.pick.uniform(0, period))
        return period, first_in

    def no_counters(self, switch):
        switch.counts = False

    def ignore_cookies(self, switch):
        switch.reads_cookies = False
        self.others_flows[switch] = Flow(0, {"eth_type": 0x0806}, output_to(1), hard_timeout=65_535)
        switch.add_flow(self.others_flows[switch])

    def refuse_apply_actions(self, switch):
        switch.instructions = {ofp.OFPIT_WRITE_ACTIONS}

    def never_set_live(self, switch):
        switch.sets_live = False

    def tag_frames(self, switch):
        switch.tag = bytes.fromhex("81000064")

    # What users do. Each of these and of the faults returns what it chose, for the report of a failure.

    def submit(self):
        source, *receivers = self.pick.sample(
            self.hosts, self.pick.choice([2, 2, 3, 3, 3, 4, 5]) + len(self.hosts) - len(SITES)
        )
        copy, request = None, {"size": self.pick.choice([1, 20_000, 40_000, 70_000, 100_000])}
        if self.overlapping or self.pick.random() < 0.5:
            copy = self.copies.make(source, receivers, self.overlapping)
            request = {"path": copy.path, "dest": copy.dest}
        if self.deadlines and self.deadlines.random() < 0.8:
            request["deadline"] = self.world.now + self.deadlines.choice([2, 4, 8, 30, 1000])
        if transfer := self.promises.submit(source, receivers, **request):
            self.transfers.append(transfer)
            if copy:
                self.copies.expect(transfer, copy)
        self.steps.append(f"  {transfer.id if transfer else 'refused'}: {source} to {receivers}, {request}")
        if self.overlapping and len(self.transfers) == 1 and transfer:
            self.submit()

    def cancel(self):
        for transfer in self._one_transfer():
            self.promises.cancel(transfer)

    def pause_or_resume(self):
        for transfer in self._one_transfer():
            self.promises.set_paused(transfer, not self.promises.paused(transfer))

    def set_priority(self):
        for transfer in self._one_transfer():
            self.promises.set_priority(transfer, self.pick.choice([0.05, 1, 20]))
            if self.deadlines:
                deadline = self.deadlines.choice([None, self.world.now + 3, self.world.now + 60])
                self.promises.set_deadline(transfer, deadline, self.deadlines.choice([None, 200e3]))

    def _one_transfer(self):
        chosen = self.pick.sample(self.transfers, min(1, len(self.transfers)))
        self.steps[-1] += "".join(f" {transfer.id}" for transfer in chosen)
        return chosen

    def change_link(self):
        change = *self._arc(), self.pick.random() < 0.6, self.pick.choice([None, self.capacity / 2])
        self.promises.change_link(*change)
        return change

    # Links

    def toggle_carrier(self):
        arc = self._disturbed_arc()
        shown_as = self.pick.choice(list(PORT_FAULTS))
        self.world.set_link(*arc, not self.world.cables[arc].carrier, shown_as)
        return arc, shown_as

    def flap(self):
        arc = self._disturbed_arc()
        for up in (False, True) * self.pick.randint(1, 3):
            self.world.set_link(*arc, up)
            self.world.wait(0.25)
        return arc

    def lose_packets(self):
        arc, loss = self._disturbed_arc(), self.pick.choice([0.1, 0.5, 1, 1])
        self.world.cables[arc].loss = loss
        return arc, loss

    def shrink_mtu(self):
        arc = self._disturbed_arc()
        self.world.cables[arc].mtu = self.world.settings.mtu - 1
        return arc

    # Switches

    def disconnect_switch(self):
        site, emptied, back = self.pick.choice(SITES), self.pick.random() < 0.5, self.pick.random() < 0.6
        self.world.disconnect_switch(site)
        if emptied:
            self.world.switches[site].empty()
            self.others_flows.pop(self.world.switches[site], None)
        if back and self.world.controller.running:
            self.world.connect_switch(site)
        return site, emptied, back

    def redial(self):
        """The controller has not noticed the end of its last connection."""
        self.world.connect_switch(site := self.pick.choice(SITES))
        return site

    def stall_switch(self):
        site = self.pick.choice(SITES)
        self.world.stall_switch(site, not self.world.switches[site].stalled)
        return site

    def delete_group(self):
        site, place = self.pick.choice(SITES), self.pick.random()
        if groups := sorted(self.world.switches[site].groups):
            self.world.switches[site].delete_group(groups[int(place * len(groups))])
        return site

    # Agents and their disks

    def cut_agent(self):
        return self._lose_agent(self.world.cut_agent)

    def kill_agent(self):
        return self._lose_agent(self.world.kill_agent)

    def _lose_agent(self, lose):
        site, noticed, back = self.pick.choice(self.hosts), self.pick.random() < 0.8, self.pick.random() < 0.6
        lose(site, noticed)
        if back and self.world.controller.running:
            self.world.wait(self.pick.choice(_PAUSES))
            self.world.connect_agent(site)
        return site, noticed, back

    def slow_disk(self):
        site, kind = self.pick.choice(self.hosts), self.pick.choice(["scan", "read", "write", "write"])
        delay = self.pick.choice([0.25, 1, math.inf])
        self.world.hosts[site].disk.set_delays(**{kind: delay})
        return site, kind, delay

    def fill_disk(self):
        site = self.pick.choice(self.hosts)
        self.world.hosts[site].disk.full = self.may_fail = True
        return site

    def alter_source(self):
        self.may_fail = True
        self.copies.alter_source()

    def alter_receiver(self):
        self.may_fail = True
        self.copies.alter_receiver()

    # The controller

    def kill_controller(self):
        self.world.kill_controller()

    def restart_controller(self):
        """Switches and agents come back in any order, and one may stay away."""
        world, pick = self.world, self.pick
        if frozen := self.paired and world.controller.running:
            world.take_over(connect=False, noticed=pick.random() < 0.5)
        else:
            world.restart(connect=False)
        returns = [(world.connect_switch, site) for site in SITES] + [
            (world.connect_agent, it) for it in self.hosts
        ]
        for connect, site in pick.sample(returns, len(returns) - pick.choice([0, 0, 1])):
            connect(site)
            if pick.random() < 0.1:
                world.wait(0.25)
        if frozen:
            world.wait(pick.choice(_PAUSES))
            world.wake_deposed(redial=pick.sample(SITES, 2))
        return "a takeover, and the frozen one wakes" if frozen else None

    def fill_database(self):
        self.world.database.set_full(True)
        self.promises.database_was_full = True

    def wait_long(self):
        """Long enough for a black hole to be found, or for a time limit to pass."""
        seconds = self.pick.choice([3, 6, 6, 6, 11, 16, 35])
        self.may_fail |= seconds > 10
        self.world.wait(seconds)
        return seconds


QUIRKS = [
    Schedule.slow_counters,
    Schedule.no_counters,
    Schedule.ignore_cookies,
    Schedule.refuse_apply_actions,
    Schedule.never_set_live,
    Schedule.tag_frames,
]
FAULTS = {
    Schedule.submit: 3,
    Schedule.cancel: 1,
    Schedule.pause_or_resume: 2,
    Schedule.set_priority: 1,
    Schedule.change_link: 2,
    Schedule.toggle_carrier: 2,
    Schedule.flap: 1,
    Schedule.lose_packets: 2,
    Schedule.shrink_mtu: 0.5,
    Schedule.disconnect_switch: 2,
    Schedule.redial: 0.5,
    Schedule.stall_switch: 1,
    Schedule.delete_group: 1,
    Schedule.cut_agent: 2,
    Schedule.kill_agent: 2,
    Schedule.slow_disk: 2,
    Schedule.fill_disk: 0.5,
    Schedule.alter_source: 1,
    Schedule.alter_receiver: 1,
    Schedule.kill_controller: 1,
    Schedule.restart_controller: 3,
    Schedule.fill_database: 1,
    Schedule.wait_long: 1,
}
_NEED_A_CONTROLLER = {
    Schedule.submit,
    Schedule.cancel,
    Schedule.pause_or_resume,
    Schedule.set_priority,
    Schedule.change_link,
    Schedule.redial,
}
