"""What a user has been told stays true, and the later of two writers wins."""

import pytest

from quickcast_app.agent.generated import generated_bytes
from quickcast_app.api import handlers, schemas
from quickcast_app.control.model import NEXT_PHASES, Phase
from quickcast_app.control.tokens import ANYONE
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.topology import Link, Topology
from tests.harness.world import World

LINE = Topology.build("line", [Link("a", "b", 1e7), Link("b", "c", 1e7)])
CHANGES = {
    "cancel": World.cancel,
    "pause": World.pause,
    "priority": lambda world, transfer: world.set_priority(transfer, 5),
}


@pytest.fixture
def world():
    return World(LINE)


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_that_cannot_be_saved_is_refused_and_has_no_effect(world, change):
    transfer = world.submit("a", "c")
    world.database.set_full(True)
    with pytest.raises(QuickCastError, match="the database"):
        change(world, transfer)
    assert (transfer.state, transfer.priority, world.served(transfer)) == ("running", 1, ["c"])


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_that_was_answered_outlives_the_controller(world, change):
    world.database.delay = 0.25
    transfer = world.submit("a", "c")
    world.wait(2)
    change(world, transfer)
    answered = transfer.state, transfer.priority
    world.restart(connect=False)
    assert (transfer.state, transfer.priority) == answered != ("running", 1)


def test_rates_are_pushed_while_a_save_is_slow(world):
    transfer, short = world.submit("a", "c"), world.submit("a", "c", size=500_000)
    world.database.delay = 30
    world.wait(3)
    assert (short.state, transfer.rate) == ("running", pytest.approx(9.7e6))


def test_done_is_shown_only_once_it_is_saved(world):
    transfer = world.submit("a", "c", size=500_000)
    world.database.set_full(True)
    world.wait(3)
    assert (transfer.state, transfer.receiver("c").state) == ("running", "running")
    assert (transfer.reason, world.entries()) == ("waiting for the database", 0)
    world.restart()
    world.database.set_full(False)
    world.finish(transfer)
    assert (transfer.state, len(world.sends("a"))) == ("done", 1)


@pytest.mark.parametrize("lag", [0, 0.25])
@pytest.mark.parametrize("cancelled", [False, True])
def test_sent_is_exact_as_soon_as_a_transfer_has_ended(lag, cancelled):
    world = World(LINE, lag=lag)
    world.wait(2)
    transfer = world.submit("a", "b", size=10**9 if cancelled else 10_000)
    if cancelled:
        world.wait(2.2)
        world.cancel(transfer)
    world.finish(transfer)
    sent = transfer.sent
    world.wait(3)
    assert 10_000 < sent == transfer.sent == world.switches["a"].sent_bytes[world.wiring["a"].ports["b"]]


def test_a_source_that_never_reports_holds_up_no_end(world):
    transfer = world.submit("a", "c")
    world.kill_agent("a", noticed=False)
    world.cancel(transfer)
    assert transfer.state == "cancelled"
    world.wait(1)
    assert world.controller.leftovers() == []


def test_no_report_is_awaited_from_a_source_that_restarted_with_the_controller(world):
    transfer = world.submit("a", "c")
    world.kill_controller()
    world.kill_agent("a", noticed=False)
    world.restart()
    world.cancel(transfer)
    assert world.controller.leftovers() == []


def test_a_command_that_raises_costs_no_other(world):
    def broken(message):
        raise RuntimeError("a broken connection")

    world.controller.may_err = True
    world.agent_links["b"].send = broken
    transfer = world.submit("a", "b c", size=10_000)
    world.finish(transfer)
    assert world.controller.errors
    assert [receiver.state for receiver in transfer.receivers] == ["failed", "done"]
    assert world.entries() == 0


def test_a_clock_that_was_set_back_makes_no_negative_duration(world):
    transfer = world.submit("a", "b c", size=2_000_000)
    world.kill_controller()
    for host in "abc":
        world.kill_agent(host, noticed=False)
    world.clock.now -= 500
    world.restart()
    world.finish(transfer)
    assert transfer.submitted <= transfer.started < transfer.finished < transfer.submitted + 5
    assert handlers.get_overview(world.controller, ANYONE, schemas.TransferQuery()).now >= transfer.finished


@pytest.mark.parametrize("rate", [1e-300, "1e-300", 0.5])
def test_a_rate_at_which_nothing_would_ever_end_is_refused(world, rate):
    with pytest.raises(InputError, match="`max_rate` cannot be"):
        world.submit("a", "c", max_rate=rate)


@pytest.mark.parametrize(("first", "second"), [("d/f", "d/f"), ("d", "d/f"), ("d/f", "./d/")])
def test_the_later_of_two_writers_wins_everywhere(world, first, second):
    def send(source, dest, data, **request):
        world.hosts[source].disk.write("from" if dest.endswith("f") else "from/f", data)
        return world.submit(source, "c", path="from", dest=dest, **request)

    slow = send("a", first, b"1" * 200_000, max_rate=1e6)
    quick, elsewhere = send("b", second, b"2"), world.submit("b", "a", path="from", dest=second)
    world.finish(elsewhere)
    assert quick.reason == f"waiting for transfer {slow.id}, which writes to the same path first"
    world.restart()
    world.finish(slow, quick)
    assert (slow.state, quick.state, world.hosts["c"].disk.read("d/f")) == ("done", "done", b"2")


def test_neighbouring_paths_do_not_wait_and_a_paused_writer_is_named(world):
    world.hosts["a"].disk.write("file", generated_bytes(b"", 0, 1_000_000))
    first = world.submit("a", "c", path="file", dest="d/f")
    world.pause(first)
    world.finish(*(world.submit("a", "c", path="file", dest=dest) for dest in ("d/f2", "d/g", "e/d/f")))
    later = world.submit("a", "c", path="file", dest="d/f")
    assert later.reason.endswith("and is paused")
    world.cancel(first)
    world.finish(later)
    assert later.state == "done"


def test_a_receiver_that_was_already_publishing_is_shown_as_done_after_a_cancel(world):
    for number in range(50):
        world.hosts["a"].disk.write(f"folder/{number}", b"")  # so that the only write is the publishing
    disk = world.hosts["c"].disk
    disk.set_delays(write=5)
    transfer = world.submit("a", "c", path="folder")
    world.wait(2)
    world.cancel(transfer)
    assert transfer.receiver("c").state == "cancelled"
    world.wait(12)
    world.restart()
    assert (transfer.state, transfer.receiver("c").state) == ("cancelled", "done")
    assert disk.read("folder/49") == b"" and not world.hosts["c"].agent.transfers()


def test_every_phase_leads_to_the_last_and_none_leads_back():
    order = list(Phase)
    assert all(order.index(after) > order.index(phase) for phase in Phase for after in NEXT_PHASES[phase])
    assert [phase for phase in Phase if not NEXT_PHASES[phase]] == [Phase.REMOVED]
