import random
from dataclasses import replace

import pytest
from os_ken.lib.packet import lldp, packet

from quickcast_app import messages as m
from quickcast_app.discovery.sightings import Port
from quickcast_app.discovery.tracker import FORGOTTEN_AFTER
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, SiteDetails, Topology
from quickcast_app.openflow.probes import Probes, read_beacon
from tests.control.networks import SMALL, TRICKLE
from tests.harness.world import World

NOTHING = Topology.build("found", [], default_capacity=5e6)


def filed(*pairs, **details):
    return Topology.build("filed", [Link(a, b, 1e7) for a, b in pairs], details=details)


def scrambled(topology, seed=0):
    """The same links, with datapath ids, ports and addresses that no convention would give."""
    pick = random.Random(seed)
    ports = {site: pick.sample(range(1, 49), 20) for site in topology.sites}
    details = {
        site: SiteDetails(
            datapath_id=pick.getrandbits(64), host_address=f"172.16.0.{number}", host_port=ports[site].pop()
        )
        for number, site in enumerate(topology.sites, start=1)
    }
    links = [
        replace(link, source_port=ports[link.source].pop(), target_port=ports[link.target].pop())
        for link in topology.links
    ]
    return Topology.build("real", links, details=details)


def discovered(real, file, agents=None, names=None, **settings):
    world = World(real, connect=False, filed=file, **settings)
    for site in real.sites:
        world.switches[site].name = (names or {}).get(site, "")
        world.connect_switch(site)
    for site in real.sites if agents is None else agents:
        world.connect_agent(site)
    world.wait(7)
    return world


def mismatches(world):
    return world.controller.network().mismatches


def links(world):
    return [(link.source, link.target, link.capacity) for link in world.controller.network().links]


def knows_the_wiring(world, hosts=None):
    """Every switch and port, and the addresses of `hosts`, or of all."""
    network, real = world.controller.network(), world.wiring
    ports = {site.name: {} for site in network.sites}
    for link in network.links:
        ports[link.source][link.target], ports[link.target][link.source] = link.source_port, link.target_port
    found = {site.name: (site.datapath_id, ports[site.name]) for site in network.sites}
    addresses = {site.name: site.host_address for site in network.sites}
    return found == {site: (wired.datapath_id, wired.ports) for site, wired in real.items()} and all(
        addresses[site] == real[site].host_address for site in hosts or real
    )


def swap_cables(world, site, one, other):
    ports = world.wiring[site].ports
    for up in (False, True):
        for neighbour in (one, other):
            world.set_link(site, neighbour, up)
        ports[one], ports[other] = (ports[one], ports[other]) if up else (ports[other], ports[one])
        world.network.rewire()


KITE = filed("ab", "bc", "ca", "cd", "de")
REAL = scrambled(KITE)


@pytest.mark.parametrize(("file", "capacity"), [(NOTHING, 5e6), (KITE, 1e7)])
def test_a_file_needs_only_capacities_or_one_default(file, capacity):
    world = discovered(REAL, file)
    assert knows_the_wiring(world) and mismatches(world) == []
    assert links(world) == [(link.source, link.target, capacity) for link in KITE.links]
    transfer = world.submit("a", "b e", size=SMALL)
    world.finish(transfer)
    assert (transfer.state, world.entries()) == ("done", 0)


@pytest.mark.parametrize("seed", range(6))
def test_switches_with_no_agent_are_known_by_where_they_lie(seed):
    gscale = load_topology("gscale")
    # GScale has four mirror symmetries, and only an agent on one side can tell the two sides apart.
    agents = {"dc1", "dc4", "dc7", "dc9", *random.Random(seed).sample(gscale.sites, seed)}
    world = discovered(scrambled(gscale, seed), gscale, sorted(agents))
    assert knows_the_wiring(world, agents) and mismatches(world) == []


def test_two_switches_that_could_each_be_either_site_are_not_guessed():
    square = filed("ax", "xb", "ay", "yb")
    world = discovered(scrambled(square), square, "ab")
    assert [text[:22] for text in mismatches(world)] == ["cannot tell which site"] * 2
    assert "a path" in world.submit("a", "b").reason
    for hint in ({"names": {"x": "x"}}, {}):
        real = scrambled(square) if hint else square  # by a bridge's name, or by the usual numbering
        assert mismatches(discovered(real, square, "ab", **hint)) == []


def test_with_no_links_in_the_file_any_other_switch_is_a_site_under_its_own_name():
    world = discovered(REAL, NOTHING, "ae", names={"c": "core", "d": "a"})
    unnamed = {f"switch-{world.wiring[site].datapath_id:x}" for site in "bd"}
    assert {site.name for site in world.controller.network().sites} == {"a", "e", "core", *unnamed}
    assert ("a", "core") in world.submit("a", "e").arcs


def test_wiring_that_contradicts_the_file_is_reported_once_and_the_network_is_believed(caplog):
    links = [Link("a", "b", 1e7, source_port=60), *filed("bc", "cd", "de", "ae").links]
    file = Topology.build("filed", links, details={"d": SiteDetails(host_address="10.9.9.9", host_port=61)})
    world = discovered(REAL, file)
    wiring = world.wiring
    expected = [
        f"the link from a to b is on port {wiring['a'].ports['b']}, but the file says 60",
        "the file has a link between a and e, but none has been found",
        f"the host at d is on port {wiring['d'].host_port}, but the file says 61",
        "the host at d has the address 172.16.0.4, but the file says 10.9.9.9",
    ]
    extra, *others = mismatches(world)
    assert others == expected and f"a (port {wiring['a'].ports['c']})" in extra and "not used" in extra
    concerned = world.controller.network().mismatch_sites
    assert ["".join(sorted(sites)) for sites in concerned] == ["ac", "ab", "ae", "d", "d"]
    world.wait(20)
    assert sorted(caplog.messages) == sorted(f"wiring: {text}" for text in [extra, *expected])
    assert world.submit("a", "d").arcs == {("a", "b"), ("b", "c"), ("c", "d")}


def test_a_partial_file_gives_some_capacities_and_the_default_the_rest():
    file = Topology.build("some", [Link("a", "b", 1e6)], default_capacity=5e6)
    world = discovered(REAL, file, partial_topology=True)
    assert isinstance(world.answer_to_hello("anywhere"), m.Welcome)
    assert [capacity for _, _, capacity in links(world)] == [1e6] + [5e6] * 4
    assert mismatches(world) == []


def test_an_agents_site_must_be_in_a_file_that_lists_sites_and_printable_in_any_case():
    assert "unknown site" in World(REAL, filed=KITE).answer_to_hello("f").reason
    assert "printable" in World(REAL, filed=NOTHING).answer_to_hello("a\nb").reason


def test_an_agent_on_another_sites_switch_or_on_none_is_reported_and_not_used():
    world = discovered(REAL, KITE, "abc")
    world.hosts["d"].plugged_into, world.hosts["e"].plugged_into = "c", None
    for site in "de":
        world.connect_agent(site)
    world.wait(7)
    wrong, unseen = mismatches(world)
    assert "the agent of d is on port" in wrong and "of the switch at c" in wrong
    assert "the agent of e is connected, but no switch has seen its host" in unseen
    assert world.submit("a", "d").reason == "waiting for discovery to find the host at d"
    world.hosts["e"].plugged_into = "e"
    world.wait(7)
    assert world.submit("a", "e").state == "running"


def test_an_agent_too_old_to_announce_itself_is_taken_to_be_where_the_file_says():
    world = discovered(KITE, KITE, "abcd")
    world.connect_agent("e", features=())
    world.wait(1)
    assert knows_the_wiring(world)
    assert world.served(world.submit("e", "a")) == ["a"]


def test_a_tree_follows_cables_that_are_moved_and_the_others_are_not_touched():
    world = discovered(scrambled(KITE), NOTHING)
    moved, other = world.submit("b", "d"), world.submit("a", "b")
    untouched, world.strict = other.streams[0], False
    swap_cables(world, "c", "b", "d")
    world.wait(5)
    assert knows_the_wiring(world)
    assert world.walk("b", moved.streams[0].address)[0] == {"d": 1}
    assert other.streams == [untouched] and set(world.rates.values()) == {0.97 * 5e6}


def test_after_a_restart_streams_are_adopted_before_anything_is_seen_again():
    world = discovered(REAL, NOTHING)
    transfer = world.submit("a", "b e", max_rate=TRICKLE)
    streams, before = transfer.streams, world.table_changes()
    world.restart(connect=False)
    assert knows_the_wiring(world)
    world.restart()
    world.wait(30)
    assert transfer.streams == streams
    assert world.table_changes() == before


def test_a_link_that_is_down_stays_on_the_map_but_a_silent_one_and_a_switch_long_gone_do_not():
    world = discovered(REAL, NOTHING)
    world.set_link("a", "b", up=False)
    silent = world.cables["b", "c"], world.cables["c", "b"]
    for cable in silent:
        cable.loss = 1
    world.disconnect_switch("e")
    world.kill_agent("e")
    world.wait(30)
    assert world.link("a", "b") and world.link("d", "e") and not world.link("b", "c")
    for cable in silent:
        cable.mend()
    world.wait(FORGOTTEN_AFTER, tick=FORGOTTEN_AFTER)
    world.wait(10)
    assert links(world) == [(link.source, link.target, 5e6) for link in KITE.links[:4]]


@pytest.mark.parametrize("stalled", ["controller", "switch"])
def test_a_stall_is_not_taken_for_missing_links(stalled, caplog):
    world = discovered(REAL, KITE)
    transfer = world.submit("a", "e", max_rate=TRICKLE)
    streams = transfer.streams
    if stalled == "controller":
        world.controller.set_stalled(True)
        world.wait(60)
        world.controller.set_stalled(False)
        world.wait(1)
    else:
        world.stall_switch("c")
        world.wait(60)
    assert transfer.streams == streams and caplog.messages == []


def test_a_probe_is_lldp_and_only_our_own_is_believed():
    probes, port = Probes(), Port(2**64 - 1, 7)
    frame = probes.frame(port)
    assert packet.Packet(frame).get_protocol(lldp.lldp).tlvs[0].chassis_id == b"quickcast:" + b"f" * 16
    assert probes.origin(frame + bytes(4)) == port and Probes().origin(frame) is None
    pick = random.Random(0)
    for at in range(len(frame)):
        damaged = frame[:at] + bytes([frame[at] ^ pick.randrange(1, 256)]) + frame[at + 1 :]
        assert probes.origin(damaged) is probes.origin(frame[:at]) is read_beacon(frame[:at]) is None
