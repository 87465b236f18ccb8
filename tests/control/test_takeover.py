"""Two controllers, on the harness."""

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.allegiance import Allegiance
from quickcast_app.api import token_handlers
from quickcast_app.api.token_schemas import TokenRequest
from quickcast_app.control.tokens import ANYONE
from quickcast_app.errors import QuickCastError
from quickcast_app.storage.election import Election
from quickcast_app.storage.store import StoreError
from tests.control.networks import CONTENT, RING, TRICKLE
from tests.harness import invariants
from tests.harness.controller import Database
from tests.harness.pair import PairedWorld
from tests.harness.world import World


@pytest.fixture(params=["model", "postgres"])
def world(request):
    database = Database()
    if request.param == "postgres":
        database.election = Election(request.getfixturevalue("postgres_url"))
        database.election.create_tables()
    return PairedWorld(RING, database=database)


def test_streams_flow_on_and_the_deposed_controller_changes_nothing(world):
    transfer = world.submit("a", "b")
    world.wait(1)
    streams, changes = transfer.streams, world.table_changes()
    world.take_over()
    assert world.intake(transfer, 0.5)["b"] == pytest.approx(CONTENT, rel=0.05)

    # It has lost its agents, so it soon tries to remove the tree. At b it has a new connection, with no role.
    world.wake_deposed(redial="b")
    assert world.deposed.roles.outranked_at == {world.switches["b"]}
    with pytest.raises(QuickCastError, match="another controller has taken over"):
        world.deposed.cancel(transfer.id)
    world.wait(7)
    assert world.switches["a"] in world.deposed.roles.outranked_at, "it never tried"
    assert (transfer.streams, world.table_changes()) == (streams, changes)

    world.take_over()
    assert transfer.state == "running"
    world.set_link("a", "b", up=False)
    assert world.served(transfer) == ["b"]
    world.cancel(transfer)
    world.kill_deposed()
    invariants.check_nothing_is_left(world)


def test_each_welcome_has_the_epoch_and_an_agent_never_goes_back(world):
    world.take_over()
    first, second = (it.epoch for it in world.told["a"] if isinstance(it, m.Welcome))
    allegiance = Allegiance()
    assert allegiance.prefers(first, None) and allegiance.prefers(second, first)
    assert not allegiance.accepts(first) and not allegiance.prefers(first, None)
    assert allegiance.prefers(second, None) and not allegiance.prefers(second, second)
    assert allegiance.accepts(0) and not allegiance.prefers(0, second)


def test_a_switch_with_no_roles_is_used_with_a_warning(caplog):
    world = PairedWorld(RING, connect=False)
    world.switches["b"].has_roles = False
    world.restart()
    assert world.served(world.submit("a", "b")) == ["b"]
    assert "has no roles" in caplog.text


def test_a_write_that_was_made_though_it_seemed_to_fail_is_undone():
    world = World(RING, token="the-administrators-token")
    kept, store = world.submit("a", "b", max_rate=TRICKLE), world.database.store
    write = store.write

    def lose_the_answer(rows):
        write(rows)
        raise StoreError("the connection broke")

    for change in (
        lambda: world.submit("a", "c", key="once", max_rate=TRICKLE),
        lambda: world.pause(kept),
        lambda: world.change_link("c", "d", drained=True),
        lambda: token_handlers.create_token(world.controller, ANYONE, TokenRequest("vision")),
    ):
        store.write = lose_the_answer
        with pytest.raises(QuickCastError, match="the connection broke"):
            change()
    store.write = write
    again = world.submit("a", "c", key="once", max_rate=TRICKLE)
    world.restart()
    assert [(it.id, it.state) for it in world.transfers()] == [(kept.id, "running"), (again.id, "running")]
    assert not world.link("c", "d").drained and not world.controller.tokens()
