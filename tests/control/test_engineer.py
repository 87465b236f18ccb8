import pytest

from quickcast_app import messages as m
from quickcast_app.agent.generated import generated_bytes
from quickcast_app.control.fabric import AGENT_GRACE
from quickcast_app.errors import InputError
from quickcast_app.planning.schemes import Scheme, load_scheme
from tests.control.networks import CONTENT, LINE, SMALL, TRICKLE, USABLE
from tests.harness.world import ENDLESS, World


@pytest.mark.parametrize("ending", ["finishes", "is cancelled"])
def test_a_shared_link_is_halved_and_the_survivor_gets_it_all_at_once(ending):
    world = World(LINE)
    first = world.submit("a", "c")
    assert first.rate == pytest.approx(USABLE)
    second = world.submit("b", "c", size=5000)  # a small transfer is not stretched over a slot
    assert [first.rate, second.rate] == pytest.approx([USABLE / 2] * 2)
    if ending == "finishes":
        world.finish(second)
    else:
        world.cancel(second)
    assert list(world.rates.values()) == pytest.approx([USABLE])


def test_each_receiver_of_a_lone_transfer_takes_in_all_that_a_link_allows():
    world = World(LINE)
    transfer = world.submit("a", "b c")
    assert world.intake(transfer, 2) == pytest.approx({"b": CONTENT, "c": CONTENT}, rel=0.02)
    assert world.allotted() == pytest.approx({("a", "b"): USABLE, ("b", "c"): USABLE})


def test_a_stream_that_only_waits_for_its_receivers_disk_gives_up_its_share():
    world = World(LINE)
    finishing, other = world.submit("a", "c", size=SMALL), world.submit("a", "c")
    world.hosts["c"].disk.set_delays(write=5)
    world.wait_for(lambda: finishing.receiver("c").delivered == SMALL)
    assert (finishing.state, other.rate) == ("running", pytest.approx(USABLE - 100e3))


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
    assert [capped.rate, free.rate] == pytest.approx([2e6, USABLE - 2e6])
    world.kill_agent("c")
    world.connect_agent("c", receive_limit=1e6)
    assert world.submit("b", "c").rate == pytest.approx(1e6)


def test_max_rate_covers_all_of_a_transfers_streams():
    world = World(LINE)
    transfer = world.submit("b", "a c", max_rate=4e6)
    assert (len(transfer.streams), transfer.rate) == (2, pytest.approx(4e6))


def test_reported_progress_lightens_the_load_on_a_link():
    world = World()
    first = world.submit("dc1", "dc3", size=1_300_000)
    detour = world.submit("dc1", "dc3", size=200_000)
    assert ("dc1", "dc3") not in detour.arcs
    world.wait(1)
    assert detour.state == "done" and 1_000_000 < first.receiver("dc3").delivered < 1_300_000
    assert world.submit("dc1", "dc3", size=200_000).arcs == {("dc1", "dc3")}


def test_a_transfer_is_done_only_when_every_receiver_has_its_copy():
    world = World(LINE)
    world.hosts["a"].disk.write("file", data := bytes(range(256)) * 400)
    world.hosts["c"].disk.set_delays(write=1)
    transfer = world.submit("a", "b c", path="file")
    world.wait_for(lambda: transfer.receiver("c").delivered == len(data))
    world.say("a", m.Received(transfer.id))  # not a receiver
    assert [transfer.state, *(r.state for r in transfer.receivers)] == ["running", "done", "running"]
    assert [world.hosts[site].disk.read("file") for site in "bc"] == [data, None]
    world.finish(transfer)
    assert (transfer.state, world.entries(), world.told["a"][-1]) == ("done", 0, m.Forget(transfer.id))
    assert world.hosts["c"].disk.read("file") == data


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
    transfer = world.submit("a", "b c", size=SMALL)
    assert world.controller.health().awaited_agents == ["c"]
    world.wait(3)
    assert transfer.receiver("b").state == "done"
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
        assert transfer.state == "running" and ("dc1", "dc3") not in transfer.arcs
    world.set_link("dc1", "dc3", up=True)
    assert world.submit("dc1", "dc3").arcs == {("dc1", "dc3")}


def test_a_failed_receiver_fails_alone_and_its_branch_is_pruned():
    world = World(LINE)
    world.hosts["a"].disk.write("file", generated_bytes(b"", 0, 5_000_000))
    world.hosts["c"].disk.full = True
    transfer = world.submit("a", "b c", path="file")
    world.wait(1.5)
    assert (transfer.arcs, world.switches["c"].groups) == ({("a", "b")}, {})
    world.finish(transfer)
    assert (transfer.state, transfer.receiver("b").state) == ("failed", "done")
    assert transfer.reason.startswith("c: ") and "No space left on device" in transfer.reason


def test_a_slow_receiver_gets_a_stream_of_its_own_at_its_own_pace():
    world = World(LINE)
    world.cables["b", "c"].bottleneck = 1e6
    transfer = world.submit("a", "b c")
    world.wait_for(lambda: len(transfer.streams) == 2)
    rates = {stream.receivers: world.rates[stream.address] for stream in transfer.streams}
    assert rates == pytest.approx({("b",): USABLE - 1.25e6, ("c",): 1.25e6}, rel=0.05)
    world.cables["b", "c"].mend()  # it keeps up, so it is offered more
    world.wait(4)
    assert world.intake(transfer, 1)["c"] > 1.25 * 1.25e6


def test_a_receiver_that_small_packets_alone_reach_fails_with_the_likely_cause():
    world = World(LINE)
    world.cables["a", "b"].mtu = 1400
    transfer = world.submit("a", "b", max_rate=TRICKLE)
    world.finish(transfer)
    assert (transfer.state, world.entries()) == ("failed", 0)
    assert "MTU below 1500" in transfer.reason


def test_a_receiver_whose_host_drops_everything_fails_with_the_likely_cause():
    world = World(LINE)
    world.network.firewalled.add("b")
    transfer = world.submit("a", "b", max_rate=TRICKLE)
    world.finish(transfer)
    assert (transfer.state, world.entries()) == ("failed", 0)
    assert "checksum offload" in transfer.reason


@pytest.mark.parametrize("site", ["a", "c"])
@pytest.mark.parametrize("away", [0, AGENT_GRACE + 1])
def test_an_agent_that_restarts_gets_a_new_key(site, away):
    world = World(LINE)
    transfer = world.submit("a", "c")
    world.kill_agent(site)
    world.wait(away)
    assert (transfer.state, world.entries()) == (("running", 9) if away < AGENT_GRACE else ("pending", 0))
    assert transfer.reason == f"waiting for the agent at {site} to connect"
    world.connect_agent(site)
    assert (transfer.state, world.served(transfer)) == ("running", ["c"])
    old, new = (told.channel for told in world.told[site] if hasattr(told, "channel"))
    assert old.key != new.key


@pytest.mark.parametrize("site", ["a", "c"])
def test_an_agent_that_comes_back_drops_what_has_ended_meanwhile(site):
    world = World(LINE)
    transfer, agent = world.submit("a", "c"), world.hosts[site].agent
    world.cut_agent(site)
    world.cancel(transfer)
    assert agent.transfers() and agent.streams()
    world.connect_agent(site)
    assert not agent.transfers() and not agent.streams()


def test_a_source_that_comes_back_with_other_data_fails_the_transfer():
    world = World(LINE)
    world.hosts["a"].disk.write("file", b"1" * SMALL, modified=1)
    transfer = world.submit("a", "c", path="file")
    world.kill_agent("a")
    world.hosts["a"].disk.write("file", b"2" * SMALL, modified=2)
    world.connect_agent("a")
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
    done, running = world.submit("a", "b", size=SMALL), world.submit("a", "b", max_rate=TRICKLE)
    world.finish(done)
    world.wait(99)
    assert len(world.transfers()) == 2
    world.wait(2)
    assert [transfer.id for transfer in world.transfers()] == [running.id]


def test_an_agent_cannot_speak_for_another_site():
    world = World(LINE)
    transfer = world.submit("a", "c")
    (send,) = world.sends("a")
    stalled = m.StreamReport(send.channel.stream, 0, 0, (m.ReceiverReport(0, 0, "silent"),))
    for message in (m.Received(transfer.id), m.Unsendable(transfer.id, "lie"), m.Report((stalled,))):
        world.say("b", message)
    assert (transfer.state, transfer.receiver("c").delivered) == ("running", 0)


@pytest.mark.parametrize(
    ("lacking", "unsent", "waited", "left"),
    [
        (9e6, 8e6, 0, 8e6),
        (9e6, 8e6, 0.4, 8e6 - 0.4 * USABLE / 8),
        (9e6, 8e6, 1.5, 8e6 - 0.5 * USABLE / 8),  # reports have stopped, and so may the data
        (9e6, None, 0, 9e6),  # an older agent
        (None, 0, 0, ENDLESS),  # nothing has been asked for yet
    ],
)
def test_a_transfer_is_placed_among_what_the_others_have_left_now(lacking, unsent, waited, left):
    seen = []

    class Watching(Scheme):
        def place(self, network, transfer):
            seen[:] = network.streams.residual / 8
            return super().place(network, transfer)

    world = World(LINE, scheme=Watching())
    world.submit("a", "c")
    (send,) = world.sends("a")
    news = (m.ReceiverReport(lacking and int(lacking)),)
    world.say(
        "a", m.Report((m.StreamReport(send.channel.stream, 0, 0, news, unsent=unsent and int(unsent)),))
    )
    world.hosts["a"].tell = None  # so that no later report comes
    world.wait(waited)
    world.submit("b", "c")
    assert seen == pytest.approx([left])
