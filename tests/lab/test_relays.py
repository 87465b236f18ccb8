"""Cascades on real switches, and hosts that stand in for a dead relay or source."""

import pytest

from tests.lab.driver import running_lab
from tests.support import health, quickcast, wait_for


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    (folder / "ring.csv").write_text("source,target\na,b\nb,c\nc,d\nd,a\n")
    with running_lab(
        folder / "lab", folder / "ring.csv", "--scheme=quickcast-relay", "--link-rate=20M"
    ) as lab:
        yield lab


def kill(lab, site):
    lab.undo.callback(wait_for, lambda: health(8080)["agents"] == 4)
    lab.undo.callback(quickcast, "lab", "start", "agent", site)
    quickcast("lab", "kill", "agent", site)


def test_receivers_feed_each_other_and_outlive_a_relay(lab):
    transfer = lab.flowing(lab.submit("a", ["b", "c", "d"], size="100GB"))
    trees = {(it["sender"], it["backwards"]) for it in transfer["partitions"]}
    assert {backwards for _, backwards in trees} == {False, True}
    assert {sender for sender, _ in trees} == set("abcd")
    lab.carries([("b", "c"), ("d", "c"), ("c", "b"), ("c", "d")])

    kill(lab, "b")
    lab.wait(transfer, lambda now: "b" not in {it["sender"] for it in now["partitions"]})
    lab.carries([("b", "c"), ("d", "c")])  # its switch still forwards


def test_a_copy_takes_over_from_a_dead_source(lab):
    lab.undo.callback(quickcast, "site", "c", "--reset")
    data = lab.make_file("a", "big", 3_000_000)
    quickcast("site", "c", "--downlink=200k")
    transfer = lab.submit("a", ["b", "c", "d"], path="big")
    lab.wait(transfer, lambda now: [it["state"] for it in now["receivers"]] == ["done", "running", "done"])
    kill(lab, "a")
    quickcast("site", "c", "--reset")
    lab.done(transfer)
    assert all(lab.file(site, "big").read_bytes() == data for site in "bcd")
