"""Random schedules of every fault, against the real engineer, its database and its OpenFlow side."""

import contextlib
from collections import Counter

import pytest

from quickcast_app import messages as m
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import load_scheme
from tests.control.model import World

MESH = Topology.build("mesh", [Link(a, b, 1e7) for a, b in ("ab", "ac", "ad", "bc", "cd", "de")])
USABLE = 9.7e6


def act(world, transfers):
    pick = world.pick
    site, link = pick.choice(MESH.sites), pick.choice(MESH.links)
    model, fabric = world.models[site], world.engineer.fabric
    transfer = world.find(pick.choice(transfers))
    sending = [stream for stream in transfer.streams if stream.sending]
    match pick.randrange(16):
        case 0:
            world.set_link(link.source, link.target, up=(link.source, link.target) in world.cut)
        case 1:
            world.black_holes ^= {(link.source, link.target)}
        case 2:
            (world.kill_agent if site in fabric.agents else world.connect_agent)(site)
        case 3:
            world.disconnect_switch(site)
            if pick.random() < 0.5:
                model.groups, model.flows = {}, []
            if pick.random() < 0.7:
                world.connect_switch(site)
        case 4:
            model.stalled = not model.stalled
        case 5 if model.groups:
            model.delete_group(pick.choice(list(model.groups)))
        case 6:
            world.restart(connect=False)
            steps = [
                (connect, each)
                for connect in (world.connect_switch, world.connect_agent)
                for each in MESH.sites
            ]
            for connect, each in pick.sample(steps, len(steps) - pick.choice([0, 0, 1])):
                connect(each)
        case 7:
            for _ in range(4):
                for stream in [each for each in world.engineer.streams.open.values() if each.sending]:
                    world.exchange(stream)
                world.wait(1, step=1)
        case 8:
            world.wait(16, step=16)
        case 9:
            world.engineer.cancel(transfer)
        case 10 if transfer.id in world.agents[site].transfers:
            world.say(site, m.Received(transfer.id, pick.choice([None, "broken"])))
        case 11 if sending:
            world.report(
                sending[0], **{site: m.ReceiverReport(10**7, 1e6, pick.choice(["lagging", "silent"]))}
            )
        case 12 if not transfer.outcome:
            (world.engineer.resume if transfer.paused else world.engineer.pause)(transfer)
        case 13 if not transfer.outcome:
            world.engineer.set_priority(transfer, pick.choice([0.01, 1, 50]))
        case 14 if link.target in fabric.topology.neighbours.get(link.source, ()):
            ends = link.source, link.target
            world.engineer.change_link(
                *ends, drained=not fabric.drained(*ends), capacity=pick.choice([None, 4e6])
            )
        case _:
            submit(world, transfers)
    world.settle()


def submit(world, transfers):
    source, *receivers = world.pick.sample(MESH.sites, world.pick.randint(2, 5))
    with contextlib.suppress(*[InputError] * bool(world.filed)):  # discovery may have lost the path
        transfers.append(world.submit(source, " ".join(receivers)))


def check(world):
    allotted = Counter()
    for site, agent in world.agents.items():
        # An agent with no controller chooses its own rates, and may send down a tree that is gone.
        for stream, route in agent.sending.items() if site in world.engineer.fabric.agents else ():
            hosts, links = world.walk(site, route.address)  # which also finds loops
            assert hosts <= Counter(route.receivers) and links <= Counter(route.tree)
            allotted.update(dict.fromkeys(route.tree, agent.rates[stream]))
    assert max(allotted.values(), default=0) <= USABLE * (1 + 1e-9)


def heal_and_finish(world):
    world.black_holes.clear()
    for a, b in sorted(world.cut):
        world.set_link(a, b, up=True)
    for site, model in world.models.items():
        model.stalled = False
        if not world.switches.connection(site):
            world.connect_switch(site)
        if site not in world.engineer.fabric.agents:
            world.connect_agent(site)
    world.wait(6, step=3)
    for link in MESH.links:
        if world.engineer.fabric.drained(link.source, link.target):
            world.engineer.change_link(link.source, link.target, drained=False)
    for transfer in list(world.engineer.ledger.active.values()):
        world.engineer.resume(transfer)
    for _ in range(40):
        world.wait(6, step=6)
        if not world.engineer.ledger.active and not world.entries():
            break
        for stream in list(world.engineer.streams.open.values()):
            route = stream.route
            if route.stream in world.agents[route.source].sending:
                for site in world.exchange(stream):
                    if route.stream in world.agents[site].listening:
                        world.say(site, m.Received(stream.transfer.id))


def play(seed):
    limits = {"max_buckets": 2, "max_groups": 4, "plain_flows": seed % 4 == 1} if seed % 2 else {}
    scheme = load_scheme("quickcast-plus") if seed % 3 == 0 else None
    filed = {0: MESH, 1: Topology.build("nothing", [], default_capacity=1e7)}.get(seed % 5)
    world = World(MESH, seed, scheme=scheme, filed=filed, group_ids=range(10, 18), wait_limit=30, **limits)
    world.strict, transfers = False, []
    world.wait(1, step=0.5)
    submit(world, transfers)
    for _ in range(12):
        act(world, transfers)
        check(world)
    heal_and_finish(world)
    assert all(each.state == "done" or (each.outcome and each.reason) for each in map(world.find, transfers))
    assert (world.entries(), world.engineer.streams.free) == (0, 8)
    assert not any(agent.transfers or agent.sending or agent.listening for agent in world.agents.values())
    keys = [
        (site, told.channel.key)
        for site in world.told
        for told in world.told[site]
        if hasattr(told, "channel")
    ]
    assert len(keys) == len(set(keys))


@pytest.mark.parametrize("first", range(0, 600, 150))
def test_no_overload_loop_or_stray_packet_and_everything_ends_clean(first):
    for seed in range(first, first + 150):
        try:
            play(seed)
        except Exception as error:
            error.add_note(f"in the schedule with seed {seed}")
            raise
