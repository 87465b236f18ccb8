import json
import os
import re
import subprocess
import sys
from collections import Counter

import pytest

from tests.lab.driver import TEN, arcs_of, rate_of
from tests.support import BIN, PROJECT, health, quickcast, quickcast_json, request, wait_for

LAB = ["gscale", "--link-rate=10M"]
USABLE = 9.7e6


def readme_line(word):
    """The README's command that holds `word`, with the installed quickcast in place of ./run."""
    text = (PROJECT / "README.md").read_text().replace("\\\n", " ")
    (line,) = (line for line in text.splitlines() if line.startswith(("curl", "./run")) and word in line)
    return line.replace("./run", str(BIN / "quickcast"))


def shell(line):
    return subprocess.run(line, shell=True, capture_output=True, text=True, check=True).stdout


def test_the_readmes_lines_show_groups_whose_counters_rise(lab):
    transfer = lab.flowing(json.loads(shell(readme_line("/v1/transfers"))))
    assert transfer["size"] * 8 / 20e6 > 60  # a minute to look, at the lab's default rate
    assert "type=all,bucket=actions=output:" in shell(readme_line("dump-groups"))

    def packets():
        return int(re.search(r"packet_count=(\d+)", shell(readme_line("dump-group-stats")))[1])

    first = wait_for(packets)
    wait_for(lambda: packets() > first)


def test_each_tree_link_carries_the_file_once_and_no_other_link_any(lab):
    data = lab.make_file("dc1", "once.bin", 3_000_000)
    before = lab.carried()
    transfer = quickcast_json("send", "dc1:once.bin", "--to", ",".join(TEN))
    assert all(lab.file(site, "once.bin").read_bytes() == data for site in TEN)
    assert not lab.file("dc11", "once.bin").exists()
    trees = Counter(arcs_of(transfer))
    for (a, b), count in lab.carried().items():
        share = (count - before[a, b]) / len(data)
        feedback = 0.02 * trees[b, a]
        assert trees[a, b] * 1.05 <= share <= trees[a, b] * 1.07 + feedback, (a, b)  # headers are 5.7%


def test_groups_shows_what_the_switches_hold(lab):
    transfer = lab.flowing(lab.submit("dc1", ["dc2", "dc5"], size="1GB"))
    stream = transfer["partitions"][0]["streams"][0]
    row = rf"dc2 +{stream['group_id']} +all +{transfer['id']} +dc1 +dc5, its host +[1-9]"
    wait_for(lambda: re.search(row, quickcast("groups").stdout))
    ports = [3, 1, 99]  # one more: with one fewer, a receiver would starve and the tree be replaced
    held = lab.with_group_altered("dc2", stream["group_id"], ports, lambda: quickcast_json("groups", "dc2"))
    (group,) = held["switches"][0]["groups"]
    assert [bucket["port"]["neighbour"] for bucket in group["buckets"]] == ["dc5", None, None]
    assert group["address"] == stream["address"]


@pytest.mark.parametrize("ending", ["ends", "is cancelled"])
def test_two_transfers_share_a_link_and_the_survivor_gets_all_of_it(lab, ending):
    lab.impair("dc2", "dc5", "down")  # so that both must leave dc1 by one link
    wait_for(lambda: health(8080)["links_down"] == 1)
    survivor = lab.flowing(lab.submit("dc1", ["dc4"], size="1GB"))
    other = lab.flowing(lab.submit("dc1", ["dc6"], size="5MB" if ending == "ends" else "1GB"))
    assert (arcs_of(survivor), arcs_of(other)) == (
        [("dc1", "dc3"), ("dc3", "dc4")],
        [("dc1", "dc3"), ("dc3", "dc6")],
    )
    assert [rate_of(lab.refresh(each)) for each in (survivor, other)] == pytest.approx([USABLE / 2] * 2)
    lab.runs_at({("dc1", "dc3"): USABLE, ("dc3", "dc4"): USABLE / 2, ("dc3", "dc6"): USABLE / 2})
    lab.done(other) if ending == "ends" else quickcast("cancel", other["id"])
    lab.wait(survivor, lambda now: rate_of(now) == pytest.approx(USABLE))
    lab.runs_at({("dc3", "dc4"): USABLE, ("dc3", "dc6"): 0})


def test_five_percent_loss_is_repaired(lab):
    data = lab.make_file("dc1", "lossy.bin", 3_000_000)
    plan = quickcast_json("plan", "--topology=gscale", "--source=dc1", "--to", ",".join(TEN), "--size=3MB")
    a, b = arcs_of(plan)[2]
    lab.impair(a, b, "loss", "5%")
    transfer = lab.done(lab.submit("dc1", TEN, path="lossy.bin"))
    assert (a, b) in arcs_of(transfer)
    assert all(lab.file(site, "lossy.bin").read_bytes() == data for site in TEN)
    assert 0.02 * len(data) < transfer["repaired"] < 0.09 * len(data)


def test_bad_requests_name_the_cause_and_leave_no_entry(lab, tmp_path):
    (tmp_path / "secret").write_text("secret")
    lab.make_file("dc1", "good.bin", 1000)
    lab.file("dc1", "leak").symlink_to(tmp_path / "secret")
    lab.file("dc5", "trap").symlink_to(tmp_path)
    good = {"source": "dc1", "receivers": ["dc5"], "path": "good.bin"}
    for body, cause in [
        (good | {"source": "dc0"}, "unknown site"),
        (good | {"path": "../x"}, ".."),
        (b"{", "JSON"),
    ]:
        status, problem, _ = request(8080, "POST", "/v1/transfers", body)
        assert status in (400, 422) and cause in problem["detail"]
    for fields, cause in [
        ({"path": "absent.bin"}, "dc1: cannot read 'absent.bin': No such file"),
        ({"path": "leak"}, "dc1: path 'leak' leads outside the agent's root"),
        ({"dest": "trap/secret"}, "dc5: cannot write 'trap/secret': 'trap' is a symbolic link"),
    ]:
        transfer = lab.ended(lab.submit(**good | fields))
        assert transfer["state"] == "failed" and cause in transfer["reason"]
    assert (os.listdir(tmp_path), (tmp_path / "secret").read_text()) == (["secret"], "secret")
    lab.wait_until_clean()


def test_a_switch_that_rejects_an_entry_leaves_no_half_tree(lab):
    limit = ["--", "--id=@t", "create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse"]
    lab.undo.callback(lab.run, "ovs-vsctl", "clear", "Bridge", "dc5", "flow_tables")
    lab.run("ovs-vsctl", *limit, "--", "set", "Bridge", "dc5", "flow_tables=0=@t")
    before = lab.carried()
    transfer = lab.ended(lab.submit("dc1", ["dc5"], size=10**6))
    assert "the switch at dc5 rejected a flow: OFPFMFC_TABLE_FULL" in transfer["reason"]
    lab.wait_until_clean()
    assert lab.carried() == before


def test_other_apps_entries_are_left_alone_even_by_a_new_controller(lab):
    lab.undo.callback(lab.ofctl, "del-groups", "dc2")
    lab.ofctl("add-group", "dc2", "group_id=1,type=select,bucket=output:2")
    lab.ofctl("add-flow", "dc2", "cookie=7,ip,nw_dst=10.9.9.9,actions=group:1")
    lab.done(lab.submit("dc1", ["dc5"], size=10_000))
    lab.flowing(lab.submit("dc1", ["dc5"], size="1GB"))
    quickcast("lab", "kill", "controller")
    lab.file("dc1", "../../quickcast-lab.db").unlink()  # so the running transfer's entries become orphans
    lab.file("dc1", "../../quickcast-lab.db-wal").unlink()
    quickcast("lab", "start", "controller")
    group, flow = lab.entries()
    assert group.startswith("group_id=1,type=select") and flow.startswith("cookie=0x7")
    assert "(another app)" in quickcast("groups", "dc2").stdout


def test_a_link_is_waited_for_and_used_again(lab):
    lab.impair("dc1", "dc2", "down")
    lab.impair("dc1", "dc3", "down")
    wait_for(lambda: health(8080)["links_down"] == 2)
    transfer = lab.submit("dc1", ["dc3"], size=100_000)
    lab.wait(transfer, lambda now: "waiting for a path" in (now["reason"] or ""))
    quickcast("lab", "link", "dc1", "dc2", "up")
    assert arcs_of(lab.done(transfer))[0] == ("dc1", "dc2")
    quickcast("lab", "link", "dc1", "dc3", "up")
    wait_for(lambda: health(8080)["links_down"] == 0)
    assert arcs_of(lab.done(lab.submit("dc1", ["dc3"], size=100_000))) == [("dc1", "dc3")]


def test_a_running_transfer_goes_round_a_dead_switch(lab):
    data = lab.make_file("dc1", "detour.bin", 3_000_000)
    transfer = lab.flowing(lab.submit("dc1", ["dc5"], path="detour.bin"))
    lab.undo.callback(wait_for, lambda: health(8080)["links_down"] == 0)
    lab.undo.callback(quickcast, "lab", "start", "switch", "dc2")
    quickcast("lab", "kill", "switch", "dc2")
    assert arcs_of(lab.done(transfer))[0] == ("dc1", "dc3")
    assert lab.file("dc5", "detour.bin").read_bytes() == data


def test_arp_for_an_unused_address_is_not_flooded(lab):
    def arrived():
        return int(lab.run("cat", "/sys/class/net/dc4-eth1/statistics/rx_packets"))

    def quiet():
        before, seen = lab.carried(), arrived()
        ask = "import socket; socket.socket(type=socket.SOCK_DGRAM).sendto(b'', ('10.200.0.1', 9))"
        lab.run(sys.executable, "-c", ask, site="dc4")
        wait_for(lambda: arrived() >= seen + 2)
        return lab.carried() == before

    assert quiet() or quiet()  # the test before may have left packets in a queue


def test_an_overloaded_link_does_not_starve_the_others(lab):
    lab.submit("dc1", ["dc5"], size="1GB")
    for neighbour in ("dc10", "dc11"):
        lab.start_traffic("dc9", neighbour, 30e6)
    wait_for(lambda: lab.queue_drops("dc9-eth2"))

    def keeps_up():  # starved by the others' full queues, it would carry a twentieth of what they do
        carried = lab.carries([("dc9", "dc10"), ("dc2", "dc5")])
        return carried["dc2", "dc5"] > carried["dc9", "dc10"] / 2

    wait_for(keeps_up)
