import os
import random
import re
import subprocess
import sys

import pytest

from tests.agent.harness import hard_links, partial_files, snapshot
from tests.agent.trees import edit
from tests.lab.driver import TEN, arcs_of, rate_of
from tests.support import health, quickcast, quickcast_json, wait_for

LAB = ["gscale", "--link-rate=20M", "--set=stall_limit=5s", "--framework=os-ken"]


def restart_agent(site):
    quickcast("lab", "start", "agent", site)
    wait_for(lambda: health(8080)["agents"] == 12)


def test_a_folder_then_only_its_changes(lab):
    assert health(8080)["framework"] == "os-ken"
    folder, pick = lab.file("dc1", "dataset"), random.Random(0)
    for number in range(2000):
        (folder / str(number % 20)).mkdir(parents=True, exist_ok=True)
        (folder / str(number % 20) / str(number)).write_bytes(pick.randbytes(pick.randrange(2000)))
    (folder / "link").symlink_to("0/0")
    os.mkfifo(lab.file("dc1", "dataset/pipe"))
    first = quickcast("send", "dc1:dataset/", "--to=dc5,dc9")
    assert "Warning: skipped 'dataset/pipe'" in first.stderr
    assert re.search(r"dc5 .*100%.*done", first.stderr) and re.search(r"dc9 .*100%.*done", first.stderr)
    (folder / "pipe").unlink()
    (folder / "7" / "7").write_bytes(b"changed")
    again = quickcast_json("send", "dc1:dataset", "--to=dc5,dc9")
    assert 0 < again["sent"] < again["size"] * 0.02
    assert snapshot(lab.file("dc5", "dataset")) == snapshot(lab.file("dc9", "dataset")) == snapshot(folder)


@pytest.mark.parametrize("how", [(), ("--atomic", "--compress")])
def test_a_mirror_is_what_rsync_leaves(lab, tmp_path, how):
    name, pick = f"mirror{len(how)}", random.Random(len(how))
    (folder := lab.file("dc1", name)).mkdir()
    for _ in range(4):
        for _ in range(25):
            edit(pick, folder)
        (folder / "never empty").touch()
        quickcast("send", f"dc1:{name}", "--to=dc5,dc9", "--delete", "--exclude=*.log", *how)
        rsync = ["rsync", "-aH", "--delete", "--checksum", "--modify-window=-1", "--exclude=*.log"]
        subprocess.run([*rsync, f"{folder}/", tmp_path], check=True)
        for site in ("dc5", "dc9"):
            assert snapshot(lab.file(site, name)) == snapshot(tmp_path)
            assert hard_links(lab.file(site, name)) == hard_links(tmp_path)
    quickcast("verify", f"dc1:{name}", "--at=dc5,dc9", "--exclude=*.log")


def test_a_name_that_is_not_utf8(lab):
    name = os.fsdecode(b"-odd\n\xff:name")
    lab.file("dc1", name).write_bytes(b"content")
    quickcast("send", f"dc1:{name}", "--to=dc2")
    assert lab.file("dc2", name).read_bytes() == b"content"


def test_25_transfers_to_one_receiver_while_it_sends(lab):
    sources = {f"many{number}": TEN[number % 10] for number in range(25)}
    files = {name: lab.make_file(site, name, 400_000) for name, site in sources.items()}
    outgoing = lab.make_file("dc1", "outgoing", 2_000_000)
    lab.undo.callback(quickcast, "site", "dc1", "--reset")
    quickcast("site", "dc1", "--downlink=500k")  # so that none ends before all have begun
    transfers = [lab.submit(site, ["dc1"], path=name) for name, site in sources.items()]
    lab.done(lab.submit("dc1", TEN, path="outgoing"))
    assert all(lab.wait(each, lambda now: now["started"])["state"] == "running" for each in transfers)
    quickcast("site", "dc1", "--reset")
    for transfer in transfers:
        lab.done(transfer)
    assert all(lab.file("dc1", name).read_bytes() == data for name, data in files.items())
    assert all(lab.file(site, "outgoing").read_bytes() == outgoing for site in TEN)


@pytest.mark.parametrize("site", ["dc1", "dc5"])
def test_a_killed_agent_resumes(lab, site):
    data = lab.make_file("dc1", f"resumed-{site}", 8_000_000)
    transfer = lab.flowing(lab.submit("dc1", ["dc5"], path=f"resumed-{site}"), delivered=3_000_000)
    lab.undo.callback(restart_agent, site)
    quickcast("lab", "kill", "agent", site)
    lab.wait(transfer, lambda now: now["reason"] == f"waiting for the agent at {site} to connect")
    assert not lab.file("dc5", f"resumed-{site}").exists()
    before = lab.carried()["dc2", "dc5"]
    restart_agent(site)
    lab.done(transfer)
    assert lab.file("dc5", f"resumed-{site}").read_bytes() == data
    assert lab.carried()["dc2", "dc5"] - before < 6_000_000


def test_a_receiver_that_is_off_holds_up_no_other(lab):
    data = lab.make_file("dc1", "early", 500_000)
    lab.undo.callback(restart_agent, "dc9")
    quickcast("lab", "kill", "agent", "dc9")
    transfer = lab.submit("dc1", ["dc5", "dc9"], path="early")
    lab.wait(transfer, lambda now: [each["state"] for each in now["receivers"]] == ["done", "pending"])
    restart_agent("dc9")
    lab.done(transfer)
    assert lab.file("dc5", "early").read_bytes() == lab.file("dc9", "early").read_bytes() == data


@pytest.mark.parametrize("when", ["from the start", "meanwhile"])
def test_a_full_disk_fails_one_receiver_and_keeps_its_old_file(lab, when):
    name, root = f"big {when}", lab.file("dc9", "")
    data = lab.make_file("dc1", name, 12_000_000)
    lab.undo.callback(lab.run, "umount", "--lazy", root)
    lab.run("mount", "-t", "tmpfs", "-o", f"size={'13m' if when == 'meanwhile' else '1m'}", "tmpfs", root)
    inside = type(root)(f"/proc/{lab.status['pid']}/root{root}")
    (inside / name).write_bytes(b"the old version")
    transfer = lab.submit("dc1", ["dc3", "dc9"], path=name, max_rate="12M")
    if when == "meanwhile":
        lab.wait(transfer, lambda now: now["receivers"][1]["delivered"])
        lab.run("sh", "-c", 'cat /dev/zero >"$1/filler"', "sh", root, status=1)
    lab.wait(transfer, lambda now: now["receivers"][1]["state"] == "failed")
    wait_for(lambda: not lab.get("/v1/switches/dc9/groups")["groups"])
    assert lab.refresh(transfer)["state"] != "failed"  # so the branch was pruned while the other went on
    transfer = lab.ended(transfer)
    cause = (
        "No space left on device" if when == "meanwhile" else "no space: it needs 12 MB, and 1.04 MB is free"
    )
    assert (transfer["state"], transfer["reason"]) == ("failed", f"dc9: cannot write {name!r}: {cause}")
    assert ((inside / name).read_bytes(), partial_files(inside)) == (b"the old version", [])
    assert lab.file("dc3", name).read_bytes() == data


def test_a_destination_on_another_filesystem(lab):
    data, mount = lab.make_file("dc1", "crossing", 300_000), lab.file("dc2", "mount")
    mount.mkdir()
    lab.undo.callback(lab.run, "umount", "--lazy", mount)
    lab.run("mount", "-t", "tmpfs", "tmpfs", mount)
    lab.done(lab.submit("dc1", ["dc2"], path="crossing", dest="mount/copy"))
    inside = type(mount)(f"/proc/{lab.status['pid']}/root{mount}")
    assert (os.listdir(inside), (inside / "copy").read_bytes()) == (["copy"], data)


def test_a_slow_receiver_gets_its_own_stream_and_the_others_keep_their_rate(lab):
    data = lab.make_file("dc1", "uneven", 16_000_000)
    lab.undo.callback(lab.run, "tc", "qdisc", "del", "dev", "dc9-eth1", "root", status=2)
    lab.run(
        "tc", "qdisc", "add", "dev", "dc9-eth1", "root", "tbf", "rate", "2mbit", "burst", "4k", "limit", "30k"
    )
    transfer = lab.submit("dc1", ["dc8", "dc9", "dc10"], path="uneven")
    transfer = lab.wait(transfer, lambda now: ["dc9"] in [each["receivers"] for each in now["partitions"]])
    transfer = lab.wait(transfer, lambda now: rate_of(now) > 19e6)
    rates = {tuple(each["receivers"]): each["streams"][0]["rate"] for each in transfer["partitions"]}
    assert rates["dc9",] < 3e6 and rates["dc8", "dc10"] > 16e6
    lab.wait(
        transfer, lambda now: [each["state"] for each in now["receivers"]] == ["done", "running", "done"]
    )
    lab.run("tc", "qdisc", "del", "dev", "dc9-eth1", "root")  # it recovers, and its rate must follow
    lab.done(transfer)
    assert all(lab.file(site, "uneven").read_bytes() == data for site in ("dc8", "dc9", "dc10"))


def test_strict_reverse_path_filtering_does_no_harm(lab):
    for site in ("dc1", "dc5"):
        lab.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter", site=site)
    assert lab.ended(lab.submit("dc1", ["dc5"], size=100_000))["state"] == "done"


def test_checksum_offload_is_named_if_it_breaks_the_transfer(lab):
    lab.undo.callback(lab.run, "ethtool", "-K", "h1-eth0", "tx", "off", site="dc1")
    lab.run("ethtool", "-K", "h1-eth0", "tx", "on", site="dc1")
    transfer = lab.ended(lab.submit("dc1", ["dc5"], size=100_000))
    assert transfer["state"] == "done" or "checksum offload" in transfer["reason"]


def test_a_small_mtu_is_named(lab):
    for site, device in [(None, "dc2-eth3"), ("dc7", "h7-eth0")]:
        lab.undo.callback(lab.run, "ip", "link", "set", device, "mtu", "1500", site=site)
        lab.run("ip", "link", "set", device, "mtu", "1300", site=site)
    on_a_link, on_the_host = (
        lab.submit("dc2", ["dc5"], size=100_000),
        lab.submit("dc7", ["dc8"], size=100_000),
    )
    assert "a link on its tree probably has an MTU below 1500" in lab.ended(on_a_link)["reason"]
    assert "the interface with 10.0.0.7 has an MTU below 1500" in lab.ended(on_the_host)["reason"]


def test_datagrams_are_encrypted_and_bad_ones_are_dropped_and_counted(lab):
    """A program on the source's host reads the stream off the wire, and sends it again, whole and damaged."""
    meddle = """
import socket, sys
tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
out = socket.socket(type=socket.SOCK_DGRAM)
out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("10.0.0.1"))
seen = [packet[28:] for packet in (tap.recv(2000) for _ in range(60)) if len(packet) == 1500]
assert seen and not any(b"plain text" in datagram for datagram in seen)
for datagram in seen[:5]:
    for bad in (datagram, datagram[:20], datagram[:-1] + bytes([datagram[-1] ^ 1]), b"\\x09" + datagram[1:]):
        out.sendto(bad, (sys.argv[1], 6681))
"""
    data = b"plain text" * 500_000
    lab.file("dc1", "sealed").write_bytes(data)
    transfer = lab.flowing(lab.submit("dc1", ["dc3"], path="sealed", max_rate="8M"))
    assert arcs_of(transfer) == [("dc1", "dc3")]
    lab.run(sys.executable, "-c", meddle, transfer["partitions"][0]["streams"][0]["address"], site="dc1")
    lab.done(transfer)
    assert lab.file("dc3", "sealed").read_bytes() == data
    assert lab.get("/v1/topology")["sites"][2]["dropped"] == {
        "replayed": 5,
        "truncated": 5,
        "forged": 5,
        "stray": 5,
    }


def test_one_repair_mends_losses_at_several_receivers(lab):
    rules = """
        add table netdev loss
        add chain netdev loss in { type filter hook ingress device "%s" priority 0; }
        add rule netdev loss in meta l4proto udp numgen random mod 100 < 4 drop
    """
    for site in TEN:
        lab.run("nft", rules % f"h{site[2:]}-eth0", site=site)
        lab.undo.callback(lab.run, "nft", "delete table netdev loss", site=site)
    content = lab.make_file("dc1", "lossy", 2_500_000)
    # Slowly, since a busy switch drops a packet for all receivers at once, which no coding makes cheaper.
    transfer = lab.done(lab.submit("dc1", TEN, path="lossy", max_rate="3M"))
    assert all(lab.file(site, "lossy").read_bytes() == content for site in TEN)
    assert 0.03 < transfer["repaired"] / transfer["sent"] < 0.15  # plain repairs would be about 0.25
