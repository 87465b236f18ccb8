"""Stripes, priorities, pausing and changes of capacity, on real switches."""

import pytest

from tests.lab.driver import arcs_of, running_lab
from tests.support import health, quickcast, wait_for

RATE = 10e6
USABLE = 0.97 * RATE


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    (folder / "ring.csv").write_text("source,target\na,b\nb,c\nc,d\nd,a\nc,e\nc,f\n")
    with running_lab(
        folder / "lab", folder / "ring.csv", "--scheme=quickcast-plus", "--link-rate=10M"
    ) as lab:
        yield lab


def test_two_stripes_fill_both_ways_round_a_ring(lab):
    transfer = lab.submit("a", ["b", "c", "d"], size="100GB")
    lab.runs_at({("a", "b"): USABLE, ("a", "d"): USABLE})
    assert [len(partition["streams"]) for partition in lab.refresh(transfer)["partitions"]] == [2]


def test_a_striped_copy_outlives_a_pause_a_drain_and_the_controller(lab):
    lab.undo.callback(quickcast, "link", "a", "b", "--reset")
    data, before = lab.make_file("a", "big", 3_000_000), lab.carried()
    for neighbour in "bd":  # so that it is far from done when it is paused
        quickcast("link", "a", neighbour, "--capacity=500k")
    transfer = lab.flowing(lab.submit("a", ["b", "c", "d"], path="big"), 300_000)
    quickcast("pause", transfer["id"])
    lab.wait_until_clean()
    assert all(lab.carried()["a", site] - before["a", site] > 100_000 for site in "bd")

    quickcast("link", "a", "b", "--drain")
    quickcast("link", "a", "d", "--reset")
    quickcast("lab", "kill", "controller")
    quickcast("lab", "start", "controller")
    wait_for(lambda: health(8080))
    assert lab.refresh(transfer)["state"] == "paused"
    quickcast("resume", transfer["id"])
    assert ("a", "b") not in arcs_of(lab.done(transfer))
    assert all(lab.file(site, "big").read_bytes() == data for site in "bcd")
    sent = sum(lab.carried()["a", site] - before["a", site] for site in "bd")
    assert sent < 1.1 * len(data)  # headers take 5.7%, so nothing went twice


def test_priority_and_capacity_change_the_rates_of_running_transfers(lab):
    lab.undo.callback(quickcast, "site", "c", "--reset")
    lab.undo.callback(quickcast, "link", "c", "f", "--reset")
    one, other = (lab.submit("c", [site], size="100GB") for site in "ef")
    quickcast("link", "c", "f", "--capacity=4M")
    lab.runs_at({("c", "e"): USABLE, ("c", "f"): 0.4 * USABLE})
    quickcast("site", "c", "--uplink=4M")
    quickcast("priority", one["id"], "3")
    # This scheme's shares also follow the residuals, which move.
    lab.runs_at({("c", "e"): 0.3 * USABLE, ("c", "f"): 0.1 * USABLE}, within=0.15)
    assert lab.refresh(other)["state"] == "running"
