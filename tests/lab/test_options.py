"""Labs that need settings of their own."""

import os
import subprocess

from quickcast_app.planning.schemes import BUILT_IN
from tests.lab.driver import running_lab
from tests.support import BIN, PROJECT, health, quickcast, quickcast_json, serving


def test_8_buckets_and_16_groups(tmp_path):
    leaves = [f"leaf{number}" for number in range(12)]
    (tmp_path / "star.csv").write_text("source,target\n" + "".join(f"hub,{leaf}\n" for leaf in leaves))
    limits = ["--set=max_buckets=8", "--set=max_groups=16", "--set=plain_flows=true", "--scheme=quickcast-np"]
    with running_lab(tmp_path / "lab", tmp_path / "star.csv", *limits) as lab:
        data = lab.make_file("hub", "f", 50_000)
        holders = [lab.submit("hub", leaves, size="1GB", max_rate="100k") for _ in range(8)]
        queued = lab.submit("hub", leaves, path="f")
        lab.wait(queued, lambda now: now["reason"] == "waiting for room in the group table at hub")
        groups = lab.get("/v1/switches/hub/groups")["groups"]
        assert sorted(len(group["buckets"]) for group in groups) == [5] * 8 + [8] * 8
        assert {group["transfer"] for group in groups} == {holder["id"] for holder in holders}
        assert lab.get("/v1/switches/leaf0/groups")["groups"] == []
        quickcast("cancel", holders[0]["id"])
        lab.done(queued)
        assert all(lab.file(leaf, "f").read_bytes() == data for leaf in leaves)
        lab.cancel_all()
        lab.wait_until_clean()


def test_every_scheme_runs_live(tmp_path, monkeypatch):
    (tmp_path / "ring.csv").write_text("source,target\na,b\nb,c\nc,d\nd,a\n")
    (choice := tmp_path / "choice").write_text("quickcast")
    monkeypatch.setenv("CHOSEN_SCHEME", str(choice))
    chosen = f"{PROJECT}/tests/lab/chosen_scheme.py:Chosen"
    with running_lab(tmp_path / "lab", tmp_path / "ring.csv", "--scheme", chosen) as lab:
        assert health(8080)["scheme"] == chosen
        data, partitions = lab.make_file("a", "f", 200_000), {}
        for number, scheme in enumerate([*BUILT_IN, f"{PROJECT}/examples/small_first.py:SmallFirst"]):
            choice.write_text(scheme)
            names = [f"{number}x", f"{number}y"]
            for transfer in [lab.submit("a", ["b", "c", "d"], path="f", dest=name) for name in names]:
                partitions[scheme] = len(lab.done(transfer)["partitions"])
            assert all(lab.file(site, name).read_bytes() == data for site in "bcd" for name in names)
        assert (partitions["dccast"], partitions["quickcast-two"], partitions["unicast"]) == (1, 2, 3)

        config = tmp_path / "lab/quickcast.conf"
        config.write_text(config.read_text().replace(chosen, "dcast"))
        quickcast("lab", "kill", "controller")
        assert "did you mean 'dccast'" in quickcast("lab", "start", "controller", status=2).stderr


def test_a_team_copies_within_its_limits(tmp_path):
    (tmp_path / "pair.csv").write_text("source,target\na,b\n")
    admin = os.environ | {"QUICKCAST_TOKEN": "a-token-that-is-long-enough"}
    with running_lab(
        tmp_path / "lab", tmp_path / "pair.csv", f"--set=token={admin['QUICKCAST_TOKEN']}"
    ) as lab:
        assert (health(8080)["status"], (tmp_path / "lab/quickcast.conf").stat().st_mode & 0o77) == (401, 0)
        team = os.environ | {
            "QUICKCAST_TOKEN": quickcast_json("token", "create", "vision", "--path=vision", env=admin)[
                "token"
            ]
        }
        lab.file("a", "vision").mkdir()
        data = lab.make_file("a", "vision/f", 50_000)
        lab.make_file("a", "theirs", 10)
        lab.file("a", "vision/link").symlink_to("../theirs")
        assert quickcast_json("send", "a:vision/f", "--to=b", env=team)["submitter"] == "vision"
        assert lab.file("b", "vision/f").read_bytes() == data
        assert "may not use the path" in quickcast("send", "a:theirs", "--to=b", env=team, status=2).stderr
        assert "leads outside" in quickcast("send", "a:vision/link", "--to=b", env=team, status=1).stderr


def test_with_access_control_it_listens_beyond_loopback(tmp_path):
    """Here every address is in the tests' own network namespace."""
    (tmp_path / "sites.csv").write_text("site,credential\ndc1,the-credential-of-dc1\n")
    settings = {
        "QUICKCAST_TOKEN": "a-token-that-is-long-enough",
        "QUICKCAST_AGENT_LISTEN": "0.0.0.0",
        "QUICKCAST_AGENT_CREDENTIALS": str(tmp_path / "sites.csv"),
        "QUICKCAST_INSECURE_OPENFLOW": "true",
    }
    line = [BIN / "ryu-manager", "--wsapi-host=0.0.0.0", "--ofp-listen-host=0.0.0.0", "quickcast_app.app"]
    with serving(line, tmp_path / "log", 8080, env=os.environ | settings):
        listening = subprocess.run(["ss", "-Hltn"], capture_output=True, text=True, check=True).stdout
        assert all(f"0.0.0.0:{port} " in listening for port in (8080, 6680, 6653, 6633))
        assert health(8080)["status"] == 401
        assert quickcast("status", env=os.environ | settings).stdout == "No transfers.\n"
    assert "agents on 0.0.0.0:6680 has no TLS" in (tmp_path / "log").read_text()
