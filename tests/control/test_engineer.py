import pytest

from quickcast_app import messages as m
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import Scheme, load_scheme
from tests.control.model import World, arcs

USABLE = 9.7e6
LINE = Topology.build("line", [Link("a", "b", 1e7), Link("b", "c", 1e7)], lone_sites=["island"])


def rate(world, transfer):
    return sum(world.rates[stream.route.stream] for stream in transfer.streams)


@pytest.mark.parametrize("ending", ["finishes", "is cancelled"])
def test_a_shared_link_is_halved_and_the_survivor_gets_it_all_at_once(ending):
    world = World(LINE)
    first = world.submit("a", "c")
    assert rate(world, first) == pytest.approx(USABLE)
    second = world.submit("b", "c", size=10)  # a small transfer is not stretched over a slot
    assert [rate(world, first), rate(world, second)] == pytest.approx([USABLE / 2] * 2)
    if ending == "finishes":
        world.finish(second)
    else:
        world.engineer.cancel(second)
        world.settle()
    assert list(world.rates.values()) == pytest.approx([USABLE])


def test_a_stream_that_only_waits_for_its_receivers_disk_gives_up_its_share():
    world = World(LINE)
    finishing, other = world.submit("a", "c"), world.submit("a", "c")
    world.report(finishing.streams[0], c=0)
    assert rate(world, other) == pytest.approx(USABLE - 100e3)


def test_rates_are_pushed_every_slot():
    world = World(LINE, slot=0.25)
    world.submit("a", "b")
    world.wait(1)
    world.told.clear()
    world.wait(2)
    assert sum(isinstance(message, m.Rates) for message in world.told["a"]) == 8


def test_max_rate_and_agents_limits_leave_the_rest_to_others():
    world = World(LINE)
    capped, free = world.submit("a", "b", max_rate=2e6), world.submit("a", "b")
    assert [rate(world, capped), rate(world, free)] == pytest.approx([2e6, USABLE - 2e6])
    world.kill_agent("c")
    world.connect_agent("c", receive_limit=1e6)
    assert rate(world, world.submit("b", "c")) == pytest.approx(1e6)


def test_max_rate_covers_all_of_a_transfers_streams():
    world = World(LINE)
    transfer = world.submit("b", "a c", max_rate=4e6)
    assert (len(transfer.streams), rate(world, transfer)) == (2, pytest.approx(4e6))


def test_reported_progress_lightens_the_load_on_a_link():
    world = World()
    first = world.submit("dc1", "dc3")
    detour = world.submit("dc1", "dc3", size=10**6)
    assert ("dc1", "dc3") not in arcs(detour)
    world.finish(detour)
    world.report(first.streams[0], dc3=1000)
    assert first.receivers["dc3"].delivered == 10**8 - 1000
    assert arcs(world.submit("dc1", "dc3", size=10**6)) == {("dc1", "dc3")}


def test_a_transfer_is_done_only_when_every_receiver_says_so():
    world = World(LINE)
    transfer = world.submit("a", "b c")
    world.report(transfer.streams[0], b=0, c=0)
    world.say("b", m.Received(transfer.id))
    world.say("a", m.Received(transfer.id))  # not a receiver
    assert [transfer.state, *(r.state for r in transfer.receivers.values())] == ["running", "done", "running"]
    world.say("c", m.Received(transfer.id))
    assert (transfer.state, world.entries(), world.told["a"][-1]) == ("done", 0, m.Forget(transfer.id))


def test_a_bystander_may_be_isolated_but_a_receiver_may_not():
    world = World(LINE)
    assert world.submit("a", "c").state == "running"
    with pytest.raises(InputError, match="no path leads from 'a' to 'island'"):
        world.submit("a", "b island")


def test_a_transfer_waits_for_switches_and_agents_then_runs():
    world = World(LINE, connect=False)
    transfer = world.submit("a", "c")
    reasons = []
    for connect, site in zip([world.connect_switch, world.connect_agent] * 3, "aaccbb", strict=True):
        reasons.append(transfer.reason)
        connect(site)
    assert reasons == [
        "waiting for the switch at a to connect",
        "waiting for the agent at a to connect",
        "waiting for the switch at c to connect",
        "waiting for the agent at c to connect",
        "waiting for a path of working links and switches from a to c",
        None,
    ]
    assert transfer.state == "running"


def test_an_absent_receiver_does_not_hold_up_the_others_and_is_given_up_on():
    world = World(LINE, wait_limit=60)
    world.kill_agent("c")
    transfer = world.submit("a", "b c")
    assert world.engineer.awaited_agents() == {"c"}
    world.wait(2.5)
    assert transfer.streams[0].route.receivers == ("b",)
    world.say("b", m.Received(transfer.id))
    world.wait(60)
    assert (transfer.state, transfer.reason) == (
        "failed",
        "c: gave up after waiting 60 s for the agent at c to connect",
    )


def test_a_link_is_avoided_while_down_and_used_again():
    world = World()
    running = world.submit("dc1", "dc3")
    world.set_link("dc1", "dc3", up=False)
    for transfer in (running, world.submit("dc1", "dc3")):
        assert transfer.state == "running" and ("dc1", "dc3") not in arcs(transfer)
    world.set_link("dc1", "dc3", up=True)
    assert arcs(world.submit("dc1", "dc3")) == {("dc1", "dc3")}


def test_a_failed_receiver_fails_alone_and_its_branch_is_pruned():
    world = World(LINE)
    transfer = world.submit("a", "b c")
    world.say("c", m.Received(transfer.id, "no space"))
    world.report(transfer.streams[0], b=10**7)
    assert (arcs(transfer), world.models["c"].groups) == ({("a", "b")}, {})
    world.say("b", m.Received(transfer.id))
    assert (transfer.state, transfer.reason, transfer.receivers["b"].state) == (
        "failed",
        "c: no space",
        "done",
    )


def test_a_slow_receiver_gets_a_stream_of_its_own_at_its_own_pace():
    world = World(LINE)
    transfer = world.submit("a", "b c")
    world.report(transfer.streams[0], b=10**7, c=m.ReceiverReport(9 * 10**7, 1e6, "lagging"))
    rates = {stream.route.receivers: stream.rate for stream in transfer.streams}
    assert rates == pytest.approx({("b",): USABLE - 1.25e6, ("c",): 1.25e6})
    (slow,) = transfer.receivers["c"].streams
    world.report(slow, c=m.ReceiverReport(8 * 10**7, 1.25e6))  # it kept up, so it is offered more
    world.wait(0.5)
    assert slow.rate == pytest.approx(1.25 * 1.25e6)


@pytest.mark.parametrize(
    ("trouble", "cause"), [("silent", "checksum offload"), ("starved", "MTU below 1500")]
)
def test_a_stalled_receiver_fails_with_the_likely_cause(trouble, cause):
    world = World(LINE)
    transfer = world.submit("a", "b")
    world.report(transfer.streams[0], b=m.ReceiverReport(None, 0, trouble))
    assert (transfer.state, world.entries()) == ("failed", 0)
    assert cause in transfer.reason


@pytest.mark.parametrize("site", ["a", "c"])
def test_an_agent_that_comes_back_gets_a_new_key(site):
    world = World(LINE)
    transfer = world.submit("a", "c")
    world.kill_agent(site)
    assert (transfer.state, world.entries()) == ("pending", 0)
    world.agents[site].transfers.add("stranger")
    world.agents[site].listening.add(404)
    world.connect_agent(site)
    assert transfer.state == "running"
    old, new = (told.channel for told in world.told[site] if hasattr(told, "channel"))
    assert old.key != new.key
    assert m.CloseStream(404) in world.told[site] and m.Forget("stranger") in world.told[site]


def test_a_source_that_comes_back_with_other_data_fails_the_transfer():
    world = World(LINE)
    transfer = world.submit("a", "c")
    world.kill_agent("a")
    world.agents["a"].deaf = True
    world.connect_agent("a")
    world.say("a", m.Prepared(transfer.id, m.Content(10**8, 50, b"another digest")))
    assert (transfer.state, transfer.reason) == ("failed", "the data changed while the agent at a was away")


@pytest.mark.parametrize("method", ["place", "rates"])
def test_a_broken_scheme_fails_the_transfer_and_not_the_controller(method):
    scheme = load_scheme("quickcast")
    setattr(scheme, method, lambda *arguments: 1 / 0)
    world = World(LINE, scheme=scheme)
    transfer = world.submit("a", "c")
    assert (transfer.state, world.entries()) == ("failed", 0)
    assert "ZeroDivisionError" in transfer.reason


def test_finished_transfers_are_forgotten_after_the_stated_time():
    world = World(LINE, keep_finished=100)
    done, running = world.submit("a", "b"), world.submit("a", "b")
    world.finish(done)
    world.wait(99)
    assert len(world.engineer.ledger.transfers) == 2
    world.wait(2)
    assert list(world.engineer.ledger.transfers) == [running.id]


def test_an_agent_cannot_speak_for_another_site():
    world = World(LINE)
    transfer = world.submit("a", "c")
    stalled = m.StreamReport(transfer.streams[0].route.stream, 0, 0, (m.ReceiverReport(0, 0, "silent"),))
    for message in (m.Received(transfer.id), m.Unsendable(transfer.id, "lie"), m.Report((stalled,))):
        world.say("b", message)
    assert (transfer.state, transfer.receivers["c"].delivered) == ("running", 0)


@pytest.mark.parametrize(
    ("lacking", "unsent", "waited", "left"),
    [
        (9e6, 8e6, 0, 8e6),
        (9e6, 8e6, 0.4, 8e6 - 0.4 * USABLE / 8),
        (9e6, 8e6, 5, 8e6 - 0.5 * USABLE / 8),  # reports have stopped, and so may the data
        (9e6, None, 0, 9e6),  # an older agent
        (None, 0, 0, 1e8),  # nothing has been asked for yet
    ],
)
def test_a_transfer_is_placed_among_what_the_others_have_left_now(lacking, unsent, waited, left):
    seen = []

    class Watching(Scheme):
        def place(self, network, transfer):
            seen[:] = network.streams.residual / 8
            return super().place(network, transfer)

    world = World(LINE, scheme=Watching())
    (stream,) = world.submit("a", "c").streams
    report = m.StreamReport(stream.route.stream, 0, 0, (m.ReceiverReport(lacking),), unsent=unsent)
    world.say("a", m.Report((report,)))
    world.wait(waited)
    world.submit("b", "c")
    assert seen == pytest.approx([left])
