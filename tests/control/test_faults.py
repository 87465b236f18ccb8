import pytest

from quickcast_app import messages as m
from tests.control.model import World, arcs
from tests.control.model_switch import ofp
from tests.control.test_engineer import LINE, USABLE


def keep_probing(world, transfer, seconds):
    for _ in range(int(seconds * 2)):
        for stream in list(transfer.streams):
            world.exchange(stream)
        world.wait(0.5)


def test_only_the_broken_tree_is_replaced_and_it_stays_until_the_new_one_is_in():
    world = World()
    broken, bystander = world.submit("dc1", "dc2 dc5"), world.submit("dc9", "dc12")
    old, untouched = broken.streams[0].route, list(bystander.streams)
    world.models["dc3"].stalled = True
    world.set_link("dc2", "dc5", up=False)
    assert world.walk("dc1", old.address)[0] == {"dc2": 1}
    world.models["dc3"].stalled = False
    world.settle()
    assert world.walk("dc1", old.address)[0] == {}
    assert (broken.state, bystander.streams) == ("running", untouched)
    assert ("dc2", "dc5") not in arcs(broken)


def test_a_cut_off_receiver_waits_while_the_others_go_on():
    world = World(LINE, wait_limit=20)
    transfer = world.submit("a", "b c")
    world.set_link("b", "c", up=False)
    assert [receiver.state for receiver in transfer.receivers.values()] == ["running", "pending"]
    assert transfer.reason == "waiting for a path of working links and switches from a to c"
    world.wait(15)
    world.set_link("b", "c", up=True)
    assert (transfer.receivers["c"].state, transfer.reason) == ("running", None)


def test_a_flapping_link_causes_ever_fewer_replans():
    world = World(LINE)
    world.submit("a", "c")
    for _ in range(100):
        for up in (False, True):
            world.set_link("b", "c", up)
            world.wait(0.5)
    assert sum(isinstance(told, m.Send) for told in world.told["a"]) <= 8
    world.wait(120)
    assert len(world.rates) == 1


@pytest.mark.parametrize("black_hole", [("dc2", "dc5"), ("dc5", "dc2")])
def test_a_link_that_silently_drops_one_way_is_found_avoided_and_tried_again(black_hole):
    world = World()
    transfer = world.submit("dc1", "dc5")
    world.black_holes.add(black_hole)
    keep_probing(world, transfer, 3)
    assert world.exchange(transfer.streams[0]) == ["dc5"]
    assert [
        link for link in world.topology.links if not world.engineer.fabric.link_up(link.source, link.target)
    ] == [world.topology.links[2]]
    world.black_holes.clear()
    world.finish(transfer)
    world.wait(10)
    assert ("dc2", "dc5") in arcs(world.submit("dc1", "dc5"))


def test_a_receiver_behind_a_black_hole_is_given_up_on_in_the_end():
    world = World(LINE, wait_limit=60)
    transfer = world.submit("a", "c")
    world.strict = False
    world.black_holes.add(("b", "c"))
    keep_probing(world, transfer, 70)
    assert (
        transfer.reason
        == "c: gave up after waiting 60 s for a path of working links and switches from a to c"
    )


def test_a_quiet_host_gets_no_link_blamed():
    world = World(LINE)
    transfer = world.submit("a", "c")
    (stream,) = transfer.streams
    for _ in range(20):
        world.walk("a", stream.route.address)
        world.report(stream, c=m.ReceiverReport(None, 0, "quiet"))
        world.wait(0.5)
    assert transfer.streams == [stream]


@pytest.mark.parametrize("damage", ["group deleted", "group changed", "flow deleted", "emptied", "orphan"])
def test_the_audit_mends_what_was_done_by_hand(damage):
    world = World(LINE)
    transfer = world.submit("a", "b c")
    (stream,), model, before = transfer.streams, world.models["b"], world.entries()
    match damage:
        case "group deleted":
            model.delete_group(stream.route.group_ids[0])
        case "group changed":
            model.add_group(stream.route.group_ids[0], ofp.OFPGT_ALL, [1])
        case "flow deleted":
            model.flows.pop()
        case "emptied":
            model.groups, model.flows = {}, []
        case "orphan":
            model.add_group(world.settings.group_ids[-1], ofp.OFPGT_ALL, [1])
    world.wait(6)
    assert (transfer.streams, world.exchange(stream), world.entries()) == ([stream], ["b", "c"], before)
    changes = model.changes
    world.wait(20)
    assert model.changes == changes


def test_a_deleted_group_is_noticed_in_one_interval_however_many_entries_there_are():
    world = World(LINE, audit_interval=1)
    transfers = [world.submit("a", "c") for _ in range(150)]
    route = transfers[7].streams[0].route
    world.models["c"].delete_group(route.group_ids[0])
    world.wait(1)
    assert world.walk("a", route.address)[0] == {"c": 1}


def test_edited_entries_are_found_in_their_turn_among_many():
    world = World(LINE, audit_interval=1)
    routes = [world.submit("a", "c").streams[0].route for _ in range(150)]
    for flow in world.models["b"].flows:
        flow.priority = 1
    for route in routes:
        world.models["b"].add_group(route.group_ids[0], ofp.OFPGT_ALL, [1])
    world.wait(40)
    assert {flow.priority for flow in world.models["b"].flows} == {world.settings.priority}
    assert all(world.walk("a", route.address)[0] == {"c": 1} for route in routes)


class LossyPath:
    def __init__(self):
        self.world = World(LINE)
        self.transfer = self.world.submit("a", "c")
        self._packets = self._lost = 0

    def rates(self, loss_at, seconds):
        """The stream's rate in each slot, when `loss_at` gives the loss for a rate."""
        (stream,), rates = self.transfer.streams, []
        for _ in range(seconds * 2):
            sent = int(stream.rate / 2 / 12_000)
            self._packets += sent
            self._lost += int(sent * loss_at(stream.rate))
            self.world.report(stream, c=m.ReceiverReport(10**7, 0, None, self._packets, self._lost))
            self.world.wait(0.5)
            rates.append(stream.rate)
        return rates


def test_other_traffic_lowers_the_rate_until_it_stops():
    path = LossyPath()
    rates = path.rates(lambda rate: max(0, 1 - 10e6 / (rate + 6e6)), 30)
    assert 3.9e6 < min(rates[20:]) <= max(rates[20:]) < 5e6
    assert path.transfer.warnings == (
        "sustained loss lowered the rate toward c; other traffic may be using a link on its path",
    )
    assert path.rates(lambda rate: 0, 8)[-1] == pytest.approx(USABLE)


@pytest.mark.parametrize(("loss", "share"), [(0.05, 1), (0.2, 0.97)])
def test_loss_that_a_lower_rate_does_not_ease_costs_little(loss, share):
    rates = LossyPath().rates(lambda rate: loss, 60)
    assert sum(rates) / len(rates) >= share * USABLE * (1 - 1e-9)
