import pytest

from tests.lab.driver import arcs_of, rate_of
from tests.support import health, quickcast, quickcast_json, wait_for

LAB = ["gscale", "--link-rate=10M", "--set=audit_interval=1s"]
USABLE = 9.7e6


def start_controller():
    quickcast("lab", "start", "controller")
    assert (health(8080)["switches"], health(8080)["agents"]) == (12, 12)


def streams_of(transfer):
    return [
        (s["group_id"], s["address"]) for partition in transfer["partitions"] for s in partition["streams"]
    ]


@pytest.mark.parametrize(
    ("change", "path"), [(["down"], ["dc1", "dc2", "dc5"]), (["loss", "100%"], ["dc9", "dc10"])]
)
def test_a_tree_goes_round_a_dead_link_and_no_other_tree_moves(lab, change, path):
    source, receiver, name = path[0], path[-1], change[0]
    data = lab.make_file(source, name, 4_000_000)
    bystander = lab.flowing(lab.submit("dc4", ["dc7"], size="1GB", max_rate="1M"))
    transfer = lab.flowing(lab.submit(source, [receiver], path=name))
    assert tuple(path[-2:]) in arcs_of(transfer)
    lab.impair(*path[-2:], *change)
    transfer = lab.done(transfer)
    assert tuple(path[-2:]) not in arcs_of(transfer)
    assert lab.file(receiver, name).read_bytes() == data
    assert streams_of(lab.refresh(bystander)) == streams_of(bystander)


def test_a_flapping_link_is_left_alone_and_its_receiver_waits(lab):
    lab.impair("dc11", "dc12", "down")
    wait_for(lambda: health(8080)["links_down"] == 1)
    transfer = lab.flowing(lab.submit("dc10", ["dc12"], size="2MB"))
    for _ in range(6):
        for change in ("down", "up"):
            lab.set_link("dc10", "dc12", change)
    assert lab.log("controller").count(f"transfer {transfer['id']}: replanning") <= 4
    lab.done(transfer)


def test_a_plan_heals_after_restarts_and_drains(lab):
    lab.undo.callback(quickcast, "link", "dc1", "dc2", "--reset")
    quickcast("link", "dc1", "dc2", "--capacity=2M")  # dc1's only other way out
    transfer = lab.flowing(lab.submit("dc1", ["dc8", "dc9", "dc10"], size="100GB"))
    quickcast("lab", "kill", "agent", "dc9")
    lab.wait(transfer, lambda now: now["receivers"][1]["state"] == "pending")
    quickcast("link", "dc1", "dc3", "--drain")
    quickcast("lab", "start", "agent", "dc9")
    bent = lab.wait(transfer, lambda now: now["receivers"][1]["state"] == "running")
    assert rate_of(bent) < 2e6
    quickcast("link", "dc1", "dc3", "--reset")
    healed = lab.wait(transfer, lambda now: rate_of(now) == pytest.approx(USABLE))
    assert len(streams_of(healed)) == 1
    lab.runs_at(dict.fromkeys(arcs_of(healed), USABLE))


def test_transfers_outlive_the_controller(lab):
    data = lab.make_file("dc9", "meanwhile", 4_000_000)
    long = lab.flowing(lab.submit("dc2", ["dc5"], size="1GB"))
    short = lab.flowing(lab.submit("dc9", ["dc11"], path="meanwhile"))
    lab.undo.callback(start_controller)
    quickcast("lab", "kill", "controller")
    wait_for(lab.file("dc11", "meanwhile").exists)
    assert lab.file("dc11", "meanwhile").read_bytes() == data
    start_controller()
    lab.done(short)
    assert streams_of(lab.flowing(long)) == streams_of(long)
    lab.runs_at({("dc2", "dc5"): USABLE})
    assert f"transfer {long['id']}: replanning" not in lab.log("controller")
    wait_for(lambda: not lab.get("/v1/switches/dc9/groups")["groups"])


def test_senders_without_a_controller_find_their_own_rates_on_a_shared_link(lab):
    lab.impair("dc2", "dc5", "down")
    wait_for(lambda: health(8080)["links_down"] == 1)
    for source, receiver in (("dc1", "dc4"), ("dc2", "dc6")):
        lab.flowing(lab.submit(source, [receiver], size="1GB"))
    lab.undo.callback(start_controller)
    quickcast("lab", "kill", "controller")
    # Only a sender that probes for more fills the share that the controller keeps free, and then loses packets.
    dropped = lab.queue_drops("dc1-eth3")
    wait_for(lambda: lab.queue_drops("dc1-eth3") > dropped)
    lab.carries([("dc3", "dc4"), ("dc3", "dc6")])


def test_a_transfer_yields_to_other_traffic_and_takes_the_link_back(lab):
    transfer = lab.flowing(lab.submit("dc4", ["dc8"], size="1GB"))
    lab.start_traffic("dc4", "dc8", 7e6)
    lab.wait(transfer, lambda now: rate_of(now) < 0.3 * USABLE)

    def other():
        return quickcast_json("link", "dc4", "dc8")["other"]

    wait_for(lambda: other() == pytest.approx(7e6, rel=0.1))
    lab.stop_traffic("dc4", "dc8")
    lab.wait(transfer, lambda now: rate_of(now) == pytest.approx(USABLE))


def test_a_group_that_is_deleted_by_hand_comes_back(lab):
    data = lab.make_file("dc3", "mended", 3_000_000)
    transfer = lab.flowing(lab.submit("dc3", ["dc6"], path="mended"))
    lab.ofctl("del-groups", "dc6")
    assert streams_of(lab.done(transfer)) == streams_of(transfer)
    assert lab.file("dc6", "mended").read_bytes() == data
    assert "the switch at dc6 differed from the plan: mended 1" in lab.log("controller")


def test_a_stray_flow_of_ours_is_deleted_and_one_like_it_is_not(lab):
    match = "ip,nw_dst=10.1.0.0/16,vlan_vid=0x1005,actions=drop"
    lab.undo.callback(lab.ofctl, "del-flows", "dc6", "cookie=0x77/-1")
    lab.ofctl("add-flow", "dc6", f"cookie=0x77,priority=8,{match}")
    lab.ofctl("add-flow", "dc6", f"cookie=0x5143535400000001,priority=9,{match}")
    wait_for(lambda: "0x51435354" not in lab.ofctl("dump-flows", "dc6"))
    assert "cookie=0x77" in lab.ofctl("dump-flows", "dc6")


def test_a_port_whose_bfd_fails_is_down(lab):
    port = lab.run("ovs-vsctl", "list-ports", "dc12").split()[-1]
    lab.undo.callback(wait_for, lambda: health(8080)["links_down"] == 0)
    lab.undo.callback(lab.run, "ovs-vsctl", "clear", "interface", port, "bfd")
    lab.run("ovs-vsctl", "set", "interface", port, "bfd:enable=true")  # which the far end never answers
    wait_for(lambda: health(8080)["links_down"] == 1)


def test_a_receivers_switch_that_comes_back_empty(lab):
    data = lab.make_file("dc6", "emptied", 3_000_000)
    transfer = lab.flowing(lab.submit("dc6", ["dc7"], path="emptied"))
    lab.undo.callback(wait_for, lambda: health(8080)["links_down"] == 0)
    quickcast("lab", "kill", "switch", "dc7")
    lab.wait(transfer, lambda now: now["reason"] == "waiting for the switch at dc7 to connect")
    quickcast("lab", "start", "switch", "dc7")
    lab.done(transfer)
    assert lab.file("dc7", "emptied").read_bytes() == data


def test_a_promise_outlasts_a_heavier_transfer_a_restart_and_a_dead_link(lab):
    data = lab.make_file("dc1", "promised", 3_000_000)
    lab.flowing(lab.submit("dc1", ["dc2", "dc3"], size="100GB", priority=1000))
    sent = quickcast_json("send", "dc1:promised", "--to=dc2", "--deadline=25s", "--detach")
    assert lab.wait(sent, lambda it: it["admitted"])["deadline"] == sent["deadline"]
    quickcast("lab", "kill", "controller")
    start_controller()
    assert (
        "the earliest is"
        in quickcast("send", "dc1", "--size=1GB", "--to=dc2", "--deadline=1min", status=1).stderr
    )
    lab.impair("dc1", "dc2", "down")
    assert lab.done(sent)["deadline_met"]
    assert lab.file("dc2", "promised").read_bytes() == data
