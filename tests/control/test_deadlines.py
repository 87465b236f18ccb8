"""Deadlines on the joined harness: admission, keeping a promise, and saying when it cannot be kept."""

import json
import random
from contextlib import closing
from itertools import pairwise

import pytest

from quickcast_app.control import doubts
from quickcast_app.control.engineer import TICK
from quickcast_app.errors import DeadlineRefused, InputError, QuickCastError
from quickcast_app.network.delays import with_delays
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import HostDetails, Link, SiteDetails, Topology
from quickcast_app.notify_urls import parse_prefixes
from tests.harness.eager_relay import EagerRelay
from tests.harness.invariants import check_nothing_is_left
from tests.harness.shared_cable import SharedCable
from tests.harness.world import World

SECOND = 225_000  # the bytes of content that a link carries in one, nearly
DATA = random.Random(1).randbytes(4 * SECOND)
URLS = parse_prefixes("http://127.0.0.1/")
SCHEMES = ["quickcast", "quickcast-plus", "quickcast-relay", "dccast", "ddccast", "srpt", "unicast"]


@pytest.fixture
def start():
    worlds = []

    def start(links="sa", delay=0.0, details=None, **settings):
        parsed = [link.partition(":") for link in links.split()]
        network = [Link(*ends, float(rate or 2) * 1e6, delay=delay) for ends, _, rate in parsed]
        worlds.append(World(Topology.build("test", network, details=details), tick=1 / 32, **settings))
        worlds[-1].hosts["s"].disk.write("f", DATA, 5)
        return worlds[-1]

    yield start
    for world in worlds:
        world.close()


def promise(world, seconds, within, receivers="a", source="s", **request):
    return world.submit(source, receivers, size=int(seconds * SECOND), deadline=world.now + within, **request)


def refusal(action, *arguments, **more):
    with pytest.raises(DeadlineRefused) as raised:
        action(*arguments, **more)
    return raised.value


def assert_met(world, *transfers):
    """And that none was ever at risk from now on."""
    for transfer in transfers:
        world.wait_for(lambda it=transfer: it.ended or any(each.at_risk for each in transfers))
    for it in transfers:
        assert (it.state, it.admitted, it.deadline_met, it.risk) == ("done", True, True, None)
        assert it.finished <= it.deadline


@pytest.mark.parametrize("scheme", [*SCHEMES, EagerRelay()], ids=[*SCHEMES, "cascades"])
def test_a_promise_is_kept_beside_a_transfer_of_far_higher_priority(start, scheme):
    world = start("sa ab", delay=0.02, scheme=scheme)
    heavy = world.submit("s", "a b", priority=1000)
    world.wait(1)
    assert_met(world, promise(world, 2, 7, "a b", priority=0.001))
    assert heavy.state == "running"
    world.cancel(heavy)
    check_nothing_is_left(world)


HOSTS = {"a": SiteDetails(hosts=(HostDetails("a1"), HostDetails("a2"), HostDetails("slow", downlink=5e5)))}


@pytest.mark.parametrize("scheme", [*SCHEMES, EagerRelay()], ids=[*SCHEMES, "cascades"])
@pytest.mark.parametrize(("source", "receivers"), [("s", "a1 a2 b"), ("a1", "a2 b"), ("a1", "a2")])
def test_so_is_one_to_several_hosts_of_a_site(start, scheme, source, receivers):
    world = start("sa ab", details=HOSTS, scheme=scheme)
    world.submit(source, receivers, priority=1000)
    world.wait(1)
    assert_met(world, promise(world, 1, 4, receivers, source, priority=0.001))


def test_each_hosts_downlink_counts(start):
    world = start(details=HOSTS)
    earliest = refusal(promise, world, 2, 5, "a").earliest
    assert 8 < earliest - world.now < 13
    assert_met(world, promise(world, 2, earliest - world.now, "a"))


def test_a_host_that_follows_its_neighbour_joins_the_tree_once_it_has_a_deadline(start):
    world = start(details=HOSTS)
    transfer = world.submit("s", "a", size=3 * SECOND)
    world.wait(1)
    assert [it.sender for it in transfer.partitions] == ["s", "a1"]
    world.change(transfer, deadline=world.now + 20)
    world.wait(0.5)
    assert [(it.sender, it.receivers) for it in transfer.partitions] == [("s", ["a1", "a2", "slow"])]
    assert_met(world, transfer)


def test_it_finishes_early_where_there_is_room(start):
    world = start()
    assert_met(world, transfer := promise(world, 2, 3600))
    assert transfer.finished - transfer.submitted < 2.3


def test_a_refusal_changes_nothing_and_its_earliest_time_is_admitted(start):
    world = start()
    first = promise(world, 4, 6)
    world.wait(0.5)
    before = world.rates, world.table_changes(), world.database.documents()
    refused = refusal(promise, world, 4, 6)
    assert (world.rates, world.table_changes(), world.database.documents()) == before
    assert "the earliest is 1970-01-01T00:" in str(refused) and 7.5 < refused.earliest - world.now < 12
    world.wait(1)
    assert_met(world, first, world.submit("s", "a", size=4 * SECOND, deadline=refused.earliest))


def test_a_lone_transfer_is_admitted_with_little_slack_and_not_with_none(start):
    world = start(delay=0.03)
    world.cables["s", "a"].loss = 0.01
    world.finish(alone := world.submit("s", "a", size=12 * SECOND))
    duration = alone.finished - alone.submitted
    refusal(promise, world, 12, duration)
    assert_met(world, promise(world, 12, 1.15 * duration))


def test_two_requests_that_are_not_saved_yet_cannot_take_the_same_room(start):
    world = start()
    world.database.set_full(True)
    with pytest.raises(QuickCastError, match="database"):
        promise(world, 4, 6)
    world.database.set_full(False)
    assert_met(world, promise(world, 4, 6))
    check_nothing_is_left(world)


def test_limits_of_hosts_and_requests_count(start):
    world = start()
    refusal(promise, world, 2, 4, max_rate=1e6)
    world.change_site("a", downlink=1e6)
    assert refusal(promise, world, 2, 4).earliest > world.now + 4
    assert_met(world, promise(world, 2, 6))


def test_measured_other_traffic_counts(start):
    world = start()
    assert world.plan("s", "a", size=4 * SECOND, deadline=world.now + 6).admitted
    SharedCable(world, "s", "a", 2e6).other = 1e6
    world.wait(3 * world.settings.audit_interval)
    assert refusal(promise, world, 4, 6).earliest > world.now + 8


def test_a_receiver_that_is_away_is_named_and_has_no_earliest_time(start):
    world = start("sa sb")
    world.kill_agent("b")
    refused = refusal(promise, world, 1, 60, "a b")
    assert refused.earliest is None and "the agent at b to connect" in str(refused)
    waiting = world.submit("s", "a b", path="f", deadline=world.now + 60)
    world.finish(waiting)
    assert (waiting.state, waiting.admitted, waiting.sent) == ("failed", False, 0)
    assert "the agent at b to connect" in waiting.reason


def test_no_promise_is_made_that_the_group_tables_have_no_room_for(start):
    world = start(max_groups=1)
    world.submit("s", "a")
    assert "no room" in str(refusal(promise, world, 1, 60))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("lack", ["room", "stripes"])
def test_one_tree_is_promised_where_two_cannot_be_had(start, scheme, lack):
    world = start("sa sb ba", scheme=scheme, max_groups=1 if lack == "room" else None)
    if lack == "stripes":
        world.cut_agent("s")
        world.connect_agent("s", features=())
    assert_met(world, promise(world, 2, 10))


@pytest.mark.parametrize(("within", "at_risk"), [(5, True), (3600, False)])
def test_a_source_that_is_slow_to_answer_is_a_risk_only_to_a_near_deadline(start, within, at_risk):
    world = start()
    world.agent_links["s"].down.close()
    transfer = promise(world, 2, within)
    assert world.reaches(lambda: transfer.at_risk, 3.5) == at_risk


def test_a_path_is_pending_until_its_size_is_known(start):
    world = start()
    world.hosts["s"].disk.set_delays(scan=0.5)
    transfer = world.submit("s", "a", path="f", deadline=world.now + 30)
    assert (transfer.state, transfer.admitted) == ("pending", None)
    world.wait_for(lambda: transfer.state == "running")
    assert transfer.admitted
    assert_met(world, transfer)
    assert world.hosts["a"].disk.read("f") == DATA


def test_a_path_that_turns_out_too_large_fails_with_the_earliest_time(start):
    world = start()
    world.finish(transfer := world.submit("s", "a", path="f", deadline=world.now + 3))
    assert (transfer.state, transfer.admitted, transfer.sent) == ("failed", False, 0)
    assert transfer.earliest > world.now + 4 and "the earliest is" in transfer.reason
    world.restart()
    assert_met(world, world.submit("s", "a", path="f", deadline=transfer.earliest))
    check_nothing_is_left(world)


@pytest.mark.parametrize(("changed", "fits"), [(SECOND, True), (12 * SECOND, False)])
def test_a_mirror_is_judged_by_what_its_receivers_lack(start, changed, fits):
    world, old = start(), random.Random(2).randbytes(12 * SECOND)
    new = old[changed:] + random.Random(3).randbytes(changed)
    world.hosts["a"].disk.write("f", old, 5)
    world.hosts["s"].disk.write("f", new, 6)
    world.finish(transfer := world.submit("s", "a", path="f", deadline=world.now + 6))
    assert (transfer.admitted, transfer.deadline_met) == (fits, fits or None)
    assert world.hosts["a"].disk.read("f") == (new if fits else old)
    assert fits or (transfer.finished < transfer.submitted + 2 and transfer.earliest)


def test_a_source_that_reads_past_the_deadline_fails_it(start):
    world = start()
    world.hosts["s"].disk.set_delays(scan=20)
    world.finish(transfer := world.submit("s", "a", path="f", deadline=world.now + 3))
    assert transfer.admitted is False and "s had not read the data" in transfer.reason


@pytest.mark.parametrize(
    "scheme", ["quickcast", "quickcast-plus", EagerRelay()], ids=["trees", "plus", "relay"]
)
def test_reservations_survive_a_restart(start, scheme):
    world = start("sa ab", scheme=scheme)
    world.submit("s", "a", priority=1000)
    transfer = promise(world, 5, 10, "a b")
    world.wait(1)
    streams = transfer.streams
    world.restart()
    refusal(promise, world, 5, 9)
    world.wait(1)
    assert transfer.streams == streams
    assert_met(world, transfer)


def test_a_promise_moves_to_another_path_when_its_link_fails(start):
    world = start("sa sb ba")
    world.submit("s", "b", priority=1000)
    transfer = promise(world, 4, 7)
    world.wait(1)
    world.set_link("s", "a", up=False)
    assert_met(world, transfer)


@pytest.mark.parametrize("fault", ["down", "slower"])
def test_a_fault_keeps_as_many_promises_as_fit_and_marks_the_rest_at_once(start, fault):
    world = start("sa:6 sb ba" if fault == "down" else "sa:6")
    large, *small = promise(world, 9, 9), promise(world, 3, 9), promise(world, 3, 9)
    world.wait(0.5)
    if fault == "down":
        world.set_link("s", "a", up=False)
    else:
        world.change_link("s", "a", capacity=2e6)
    assert large.at_risk and large.risk == "what is left no longer fits"
    estimate = large.estimate
    assert_met(world, *small)
    world.finish(large)
    assert (large.state, large.deadline_met, large.at_risk) == ("done", False, False)
    assert large.deadline < large.finished == pytest.approx(estimate, abs=5)
    check_nothing_is_left(world)


def test_the_risk_ends_with_its_cause_and_each_is_notified(start):
    world, letters = start("sa sb", notify_urls=URLS, notify_secret="0123456789abcdef"), []
    world.controller.deliver = letters.append
    transfer = promise(world, 3, 30, "a b", notify="http://127.0.0.1/hook")
    world.wait(0.5)
    world.set_link("s", "b", up=False)
    assert (transfer.at_risk, transfer.estimate) == (True, None) and "from s to b" in transfer.risk
    world.wait_for(lambda: transfer.receiver("a").state == "done", within=4)
    world.set_link("s", "b", up=True)
    world.wait_for(lambda: not transfer.at_risk, within=1)
    assert_met(world, transfer)
    world.wait(1)
    assert [json.loads(letter.body)["event"] for letter in letters] == ["at_risk", "ended"]


@pytest.mark.parametrize("within", [45, 75])
def test_a_link_that_is_slower_than_stated_shows_long_before_the_deadline(start, within):
    world = start()
    world.cables["s", "a"].bottleneck = 0.5e6
    transfer = promise(world, 30, within)
    world.wait_for(lambda: transfer.at_risk, within=15)
    assert transfer.estimate > transfer.deadline


def test_a_pause_gives_the_room_up(start):
    world = start()
    first = promise(world, 4, 6)
    world.pause(first)
    assert first.risk == "it is paused"
    second = promise(world, 4, 6)
    world.resume(first)
    assert first.at_risk and first.estimate > first.deadline
    assert_met(world, second)


def test_a_deadline_can_be_given_moved_and_removed(start):
    world = start()
    world.submit("s", "a", priority=1000)
    transfer = world.submit("s", "a", size=4 * SECOND)
    world.wait(1)
    refusal(world.change, transfer, deadline=world.now + 2, priority=7)
    assert (transfer.deadline, transfer.priority) == (None, 1)
    world.change(transfer, deadline=world.now + 6)
    assert transfer.admitted
    refusal(promise, world, 4, 6)
    world.change(transfer, deadline=None)
    assert (transfer.deadline, transfer.admitted) == (None, None)
    other = promise(world, 4, 6)
    world.change(transfer, deadline=refusal(world.change, transfer, deadline=world.now + 6).earliest)
    assert_met(world, other, transfer)


def test_a_change_that_cannot_be_saved_leaves_the_promise_as_it_was(start):
    world = start()
    world.submit("s", "a", priority=1000)
    transfer = promise(world, 4, 7)
    world.database.set_full(True)
    with pytest.raises(QuickCastError, match="database"):
        world.change(transfer, deadline=world.now + 100)
    world.database.set_full(False)
    assert_met(world, transfer)
    assert transfer.finished < transfer.submitted + 7


def test_max_rate_changes_a_running_transfer_unless_it_would_break_its_promise(start):
    world = start()
    transfer = promise(world, 8, 30)
    world.wait(1)
    refusal(world.change, transfer, max_rate=100e3)
    world.change(transfer, max_rate="1M")
    world.wait(1)
    assert transfer.rate == transfer.max_rate == 1e6
    world.kill_controller()
    assert world.intake(transfer, 8)["a"] < 1e6
    world.restart()
    assert transfer.max_rate == 1e6
    world.change(transfer, max_rate=None)
    world.wait(1)
    assert transfer.rate > 1.9e6
    assert_met(world, transfer)


def test_a_dry_run_gives_the_verdict_and_books_nothing(start):
    world = start()
    plans = [world.plan("s", "a", path="f", deadline=world.now + within) for within in (6, 6, 3)]
    assert [(it.admitted, it.earliest is None) for it in plans] == [
        (True, True),
        (True, True),
        (False, False),
    ]
    assert world.plan("s", "a", path="f").admitted is None
    check_nothing_is_left(world)


@pytest.mark.parametrize(
    ("deadline", "cause"),
    [
        (999, "is in the past"),
        ("1970-01-01T01:00:00+01:00", "is in the past"),
        ("1970-01-02T06:00", "has no time zone"),
        ("06:00", "is not a time"),
        (1.8e12, "milliseconds"),
        (1e9, "more than a year away"),
    ],
)
def test_a_bad_deadline_gets_its_cause(start, deadline, cause):
    world = start()
    with pytest.raises(InputError, match=cause):
        world.submit("s", "a", deadline=deadline)
    with pytest.raises(InputError, match=cause):
        world.change(world.submit("s", "a"), deadline=deadline)


@pytest.mark.parametrize("scheme", ["quickcast", "quickcast-relay"])
def test_the_tightest_promises_are_kept_on_long_lossy_links_that_heavier_transfers_fill(scheme):
    topology, pick = with_delays(load_topology("gscale").scaled_to(4e6), "geo"), random.Random(1)
    with closing(World(topology, 1, tick=1 / 32, scheme=scheme)) as world:
        for cable in world.cables.values():
            cable.loss, cable.bottleneck = 0.01, 4e6
        for source in pick.sample(topology.sites, 4):
            world.submit(source, " ".join(it for it in topology.sites if it != source), priority=100)
        promised = []
        for _ in range(8):
            world.wait(pick.expovariate(0.5))
            (source, *receivers), size = pick.sample(topology.sites, 5), pick.randint(300_000, 1_500_000)
            ask = {"source": source, "receivers": " ".join(receivers), "size": size}
            earliest = refusal(world.submit, **ask, deadline=world.now + 0.1).earliest
            promised.append(world.submit(**ask, deadline=earliest))
        assert_met(world, *promised)


def test_cascades_that_are_booked_again_between_two_reports_get_all_that_is_left(start):
    world = start("sa ab bs", scheme=EagerRelay())
    transfer = promise(world, 12, 20, "a b")
    world.wait(2.9)
    world.change(transfer, deadline=world.now + 10)
    promised = world.controller._engineer.ledger.transfers[transfer.id].promise
    for host in "ab":
        targets = [it.target for group in promised.bookings for it in group if host in it.course.receivers]
        assert sum(targets) == pytest.approx(8 * 12 * SECOND, rel=0.03)


def test_promises_in_doubt_are_booked_again_a_few_at_a_time_and_none_is_left_out(start, monkeypatch):
    monkeypatch.setattr(doubts, "PER_TICK", 2)
    receivers = "abcdefgh"
    world = start("sx:16 " + " ".join(f"x{it}" for it in receivers))
    transfers = [promise(world, 30, 60, it) for it in receivers]
    world.wait(2)
    for receiver in receivers:
        world.cables["x", receiver].bottleneck = 0.5e6
    marked = [0]
    while marked[-1] < len(transfers):
        assert world.now < transfers[0].deadline - 30
        world.wait(TICK)
        marked.append(sum(it.at_risk for it in transfers))
    assert max(after - before for before, after in pairwise(marked)) <= 2
