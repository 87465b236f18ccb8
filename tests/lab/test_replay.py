import json
import os
import subprocess
from pathlib import Path

import pytest

from quickcast_app.mininet_scripts.handle import Lab
from tests.lab.driver import running_lab
from tests.support import QUICKCAST, quickcast, quickcast_json, wait_for

HEADER = "id,arrival,source,receivers,size\n"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    Path("line.csv").write_text("source,target,capacity\na,b,8M\nb,$c$,8M\n")


def test_on_a_running_lab(tmp_path):
    Path("two.csv").write_text(f"{HEADER}first,4,a,b $c$,500kB\nsecond,4.5,a,b,250kB\n")
    Path("long.csv").write_text(f"{HEADER}long,0,a,b,30MB\n")
    with running_lab(tmp_path / "lab", "line.csv") as lab:
        result = quickcast_json("lab", "replay", "two.csv")
        assert (result["copies"], result["verified"], result["slot"]) == (3, 3, 0.5)
        first, second = result["transfers"]
        assert (first["arrival"], first["size"], second["arrival"]) == (0, 500_000, 0.25)
        assert first["simulated"] == {"b": 0.5, "$c$": 0.5}
        # Both cross one link, and no link is faster than its rate.
        assert max(first["measured"]["b"], 0.25 + second["measured"]["b"]) > 0.75
        assert result["measured"]["link_bytes"] == pytest.approx(result["adjusted"]["link_bytes"], rel=0.05)
        assert Path("replay.png").read_bytes().startswith(b"\x89PNG")
        assert "a lab is running" in quickcast("lab", "replay", "two.csv", "--scheme=dccast", status=2).stderr

        assert result["warnings"] == [] or result["cpu_bound"]
        check_events(lab)
        quickcast("link", "a", "b", "--capacity=4M")
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([QUICKCAST, "lab", "replay", "long.csv", "--json"], **options) as replay:
            (running,) = wait_for(lambda: lab.get("/v1/transfers?state=running")["transfers"])
            quickcast("cancel", running["id"])
            output, errors = replay.communicate()
        assert (replay.returncode, json.loads(output)["verified"]) == (1, 0)
        assert "1 transfer failed. long: cancelled" in errors
        assert "Warning: some capacities had been changed" in errors
        assert not list(tmp_path.glob("lab/sites/*/replay-*"))


def check_events(lab):
    Path("one.csv").write_text(f"{HEADER}one,2,a,b $c$,1MB\n")
    rows = "0,capacity,a,b,50%\n0,traffic,b,a,2M\n3,down,a,b,\n4,up,a,b,\n5,down,b,$c$,\n9999,down,a,b,\n"
    Path("events.csv").write_text(f"time,event,source,target,rate\n{rows}")
    before = Lab().status()["links"]
    done = quickcast("lab", "replay", "one.csv", "--events=events.csv", "--trace=r.json", "--json", status=1)
    assert "one: the events cut $c$ off for good" in done.stderr
    result = json.loads(done.stdout)
    (transfer,) = result["transfers"]
    assert transfer["measured"].keys() == transfer["adjusted"].keys() == {"b"}
    assert transfer["measured"]["b"] > 2 + 0.5  # at half the rate, and with an outage
    assert result["measured"]["link_bytes"] == pytest.approx(result["adjusted"]["link_bytes"], rel=0.25)
    first, *_, last = json.loads(Path("r.json").read_text())["streams"]
    assert (first["transfer"], first["receivers"], last["receivers"]) == ("one", ["b", "$c$"], ["b"])
    assert first["samples"][0]["start"] >= 1 and first["samples"][0]["allotted"] <= 4e6

    def state(links):
        return [(link["up"], link["capacity"], link["capacity_back"]) for link in links]

    assert state(Lab().status()["links"]) == state(before)
    assert "running" not in [flow["state"] for flow in Lab().status()["traffic"]]
    wait_for(lambda: all(it["up"] and not it["changed"] for it in lab.get("/v1/topology")["links"]))


def test_in_a_lab_of_its_own_with_links_too_fast_for_any_processor(tmp_path):
    Path("big.csv").write_text(f"{HEADER}big,0,a,b,30MB\n")
    shown = quickcast("lab", "replay", "big.csv", "--topology=line.csv", "--link-rate=50G", "--plot=p.svg")
    assert "1 of 1 copy match" in shown.stdout
    assert "the CPU, not the links, set the pace" in shown.stderr
    assert sorted(os.listdir()) == ["big.csv", "line.csv", "p.svg"]
    quickcast("lab", "status", status=1)


def test_a_mistake_shows_before_a_lab_starts():
    Path("typo.csv").write_text(f"{HEADER}one,0,dc1,dc13,1MB\n")
    assert "--plot takes a .png" in quickcast("lab", "replay", "typo.csv", "--plot=p.gif", status=2).stderr
    assert quickcast("lab", "replay", "typo.csv", status=2).stderr.startswith("Error: typo.csv, line 2")
    Path("good.csv").write_text(f"{HEADER}one,0,dc1,dc2,1MB\n")
    Path("events.csv").write_text("time,event,source,target\n1,down,dc1,dc9\n")
    for option, cause in (
        ("--events=events.csv", "events.csv, line 2: no link joins 'dc1' and 'dc9'"),
        ("--scheme=dccast,quikcast", "unknown scheme 'quikcast'"),
    ):
        assert quickcast("lab", "replay", "good.csv", option, status=2).stderr.startswith(f"Error: {cause}")


def test_schemes_are_compared_and_get_the_extra_columns(tmp_path):
    Path("due.py").write_text(
        "from quickcast_app.planning import *\n"
        "class Due(Scheme):\n"
        "    def rates(self, network):\n"
        "        return rates_in_order(network, [it['due'] for it in network.streams.extra])\n"
    )
    Path("two.csv").write_text(f"{HEADER.strip()},due\nlate,0,a,b,800kB,9\nsoon,0.2,a,b,400kB,1\n")
    options = ["--topology=line.csv", "--delay=20ms", "--scheme=dccast,due.py:Due", "--plot=p.svg"]
    runs = quickcast_json("lab", "replay", "two.csv", *options)["runs"]
    assert [(run["scheme"], run["verified"]) for run in runs] == [("dccast", 2), ("due.py:Due", 2)]
    for kind in ("measured", "adjusted"):
        ends = [[it["arrival"] + it[kind]["b"] for it in run["transfers"]] for run in runs]
        assert [late < soon for late, soon in ends] == [True, False]
    assert "due.py:Due: mean" in Path("p.svg").read_text()
