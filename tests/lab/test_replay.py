import json
import os
import subprocess
from pathlib import Path

import pytest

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
