"""Delay, unicast and other traffic, on a ring whose hosts are not all in one subnet."""

import pytest

from quickcast_app.doctor.storm import check_switch_ports
from quickcast_app.errors import InputError
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.network.load import load_topology
from tests.lab.driver import running_lab
from tests.support import health, quickcast, quickcast_json, wait_for

RING = """
default_capacity: 10M
sites: {a: {}, b: {}, c: {host_address: 192.0.2.7}, d: {}, island: {}}
links:
  - {source: a, target: b, delay: 10ms}
  - {source: b, target: c, delay: 25ms}
  - {source: c, target: d}
  - {source: d, target: a, delay: 40ms}
"""


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    (ring := tmp_path_factory.mktemp("ring") / "ring.yaml").write_text(RING)
    options = ["--unicast", "--observe-links", "--set=audit_interval=1s"]
    with running_lab(tmp_path_factory.mktemp("lab"), ring, *options) as lab:
        yield lab


def takes(lab, a, b, seconds):
    """The benchmark holds it to 3 ms. Here it must only be this delay and no other."""
    wait_for(lambda: seconds - 0.001 < lab.round_trip(a, b) < seconds + 0.015)


def flow(a, b, protocol="udp"):
    wanted = a, b, protocol
    return next(it for it in Lab().ask("traffic") if (it["source"], it["target"], it["protocol"]) == wanted)


def test_links_have_their_delays_and_the_controller_has_them_too(lab):
    for a, b, seconds in (("a", "b", 0.02), ("c", "b", 0.05), ("c", "d", 0), ("a", "d", 0.08)):
        takes(lab, a, b, seconds)
    filed = load_topology(Lab().blueprint().settings().topology)
    assert [link.delay for link in filed.links] == [0.01, 0.04, 0.025, 0]
    assert health(8080)["mismatches"] == []


def test_a_delay_is_changed_added_and_taken_away(lab):
    lab.undo.callback(Lab().ask, "link", a="a", b="b", delay=0.01)
    quickcast("lab", "link", "b", "a", "delay", "75ms")
    takes(lab, "a", "b", 0.15)
    assert "75 ms" in quickcast("lab", "status").stdout
    for delay in (0.02, 0):
        Lab().ask("link", a="c", b="d", delay=delay)
        takes(lab, "c", "d", 2 * delay)
    assert "cannot be negative" in quickcast("lab", "link", "a", "b", "delay", "-5ms", status=2).stderr
    with pytest.raises(InputError, match=r"cannot carry a delay of 10 s at 10 Tbit/s between a and b"):
        Lab().ask("link", a="a", b="b", delay=10, capacity=1e13)
    takes(lab, "a", "b", 0.15)


def test_paths_follow_a_cut_link_a_shut_port_and_a_restarted_switch(lab):
    lab.impair("a", "b", "down")
    takes(lab, "a", "b", 0.13)
    lab.set_link("a", "b", "up")
    takes(lab, "a", "b", 0.02)

    lab.run("ip", "link", "set", "a-eth2", "down")
    wait_for(lambda: Lab().ask("path", a="a", b="b") == ["a", "d", "c", "b"])
    lab.run("ip", "link", "set", "a-eth2", "up")

    Lab().ask("kill", part="switch", site="b")
    assert Lab().ask("path", a="a", b="b") == []
    takes(lab, "a", "c", 0.08)
    Lab().ask("start", part="switch", site="b")
    takes(lab, "b", "c", 0.05)


def test_a_delayed_link_is_still_shaped_and_counts_each_frame_once(lab):
    before = lab.carried()["a", "b"]
    lab.start_traffic("a", "b", 25e6)
    wait_for(lambda: flow("a", "b")["lost_packets"] > 500)
    (ended,) = quickcast_json("lab", "traffic", "a", "b", "stop")["flows"]
    assert ended["state"] == "stopped"
    assert ended["sent_packets"] == ended["received_packets"] + ended["lost_packets"]
    assert ended["sent_bytes"] == 1514 * ended["sent_packets"] <= 25e6 / 8 * ended["seconds"] + 1514
    assert ended["received_bytes"] < 10e6 / 8 * (ended["seconds"] + 0.5)
    assert lab.carried()["a", "b"] - before == pytest.approx(ended["received_bytes"], abs=5000)  # and LLDP


def test_loss_on_a_delayed_link_is_reported(lab):
    lab.impair("b", "c", "loss", "20%")
    lab.start_traffic("b", "c", 8e6)
    seen = wait_for(lambda: (now := flow("b", "c"))["received_packets"] > 800 and now)
    assert seen["lost_packets"] / (seen["lost_packets"] + seen["received_packets"]) == pytest.approx(
        0.2, abs=0.07
    )
    lab.set_link("b", "c", "up")
    Lab().ask("traffic", a="b", b="c", rate=1e6)
    assert flow("b", "c")["rate"] == 1e6 and flow("b", "c")["sent_packets"] >= seen["sent_packets"]


def test_tcp_and_a_transfer_share_the_network_and_audits_leave_the_paths_alone(lab):
    lab.undo.callback(lab.stop_traffic, "d", "c")
    assert quickcast("lab", "traffic", "d", "c", "max").stdout == "TCP runs with no limit: d → c\n"
    lab.start_traffic("c", "b", 2e6, "tcp")
    data = lab.make_file("a", "f", 1_500_000)
    transfer = lab.flowing(lab.submit("a", ["b", "d"], path="f"))
    assert {group["transfer"] for group in lab.get("/v1/switches/a/groups")["groups"]} <= {transfer["id"]}
    lab.done(transfer)
    assert lab.file("b", "f").read_bytes() == lab.file("d", "f").read_bytes() == data
    assert "differed from the plan" not in lab.log("controller")
    wait_for(lambda: flow("d", "c", "tcp")["received_bytes"] > 1_000_000)
    steady = flow("c", "b", "tcp")
    assert 0 < steady["received_bytes"] <= steady["sent_bytes"] < 1.1 * 2e6 / 8 * steady["seconds"]
    assert "d → c" in quickcast("lab", "traffic").stdout


def test_doctor_tells_a_broadcast_storm_from_heavy_traffic(lab):
    def verdict():
        (finding,) = check_switch_ports()
        return finding

    lab.start_traffic("a", "b", 9e6)
    lab.flowing(lab.submit("c", ["b", "d"], size="1GB"))
    assert verdict().status == "ok"
    for site in "abcd":
        lab.undo.callback(lab.ofctl, "del-flows", site, "arp")
        lab.ofctl("add-flow", site, "arp,actions=flood")
    request = "ffffffffffff020000000001 0806 0001080006040001 020000000001 0a000001 000000000000 0a000063"
    lab.ofctl("packet-out", "a", f"in_port=1 packet={request.replace(' ', '')} actions=flood")
    wait_for(lambda: verdict().status == "problem")
    assert "one ARP request from 10.0.0.1 for 10.0.0.99" in quickcast("doctor", status=1).stdout


@pytest.mark.parametrize(
    ("a", "b", "rate", "message"),
    [
        ("a", "e", 1e6, "unknown site 'e'"),
        ("a", "a", 1e6, "needs two sites"),
        ("a", "island", 1e6, "no path leads"),
        ("a", "b", -1, "cannot be -1"),
        ("a", "b", None, "only TCP finds its own"),
    ],
)
def test_traffic_that_makes_no_sense_is_refused(shared_lab, a, b, rate, message):
    with pytest.raises(InputError, match=message):
        Lab().ask("traffic", a=a, b=b, rate=rate)
