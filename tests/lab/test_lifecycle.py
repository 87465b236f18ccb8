import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from quickcast_app.errors import QuickCastError
from quickcast_app.mininet_scripts.handle import Lab
from tests.lab.driver import running_lab
from tests.support import (
    BIN,
    QUICKCAST,
    health,
    quickcast,
    quickcast_json,
    request,
    running,
    serving,
    wait_for,
)

PAIR = "source,target\na,b\n"


@pytest.fixture
def pair(tmp_path):
    (tmp_path / "pair.csv").write_text(PAIR)
    return tmp_path / "pair.csv"


def machine():
    """What a lab must leave as it found it."""
    settings = ["kernel/pty/max", "fs/file-max", "net/core/wmem_max", "net/core/wmem_default"]
    commands = [["ip", "-brief", "link"], ["ss", "-Hltn"], ["ls", "-A", "/var/lib/openvswitch"]]
    return (
        [Path("/proc/sys", name).read_text() for name in settings if Path("/proc/sys", name).exists()],
        [subprocess.run(command, capture_output=True, check=True).stdout for command in commands],
        Path("/proc/self/mounts").read_text(),
    )


def processes_of(pid):
    """Returns a function that lists the processes in the same PID namespace."""
    space = os.readlink(f"/proc/{pid}/ns/pid")

    def members():
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            try:
                if os.readlink(process / "ns/pid") == space:
                    found.append(process.name)
            except OSError:
                continue
        return found

    return members


def lab_is_up():
    return subprocess.run([QUICKCAST, "lab", "status"], capture_output=True).returncode == 0


def test_the_demo_on_a_users_file(tmp_path):
    before = machine()
    (tmp_path / "my [notes].txt").write_bytes(os.urandom(300_000))
    (tmp_path / "tmp").mkdir()
    shown = quickcast("demo", tmp_path / "my [notes].txt", env=os.environ | {"TMPDIR": str(tmp_path / "tmp")})
    for text in (
        "Sending my [notes].txt",
        "Partition 1",
        "its host",
        "All 10 copies match",
        "No group entry is left",
    ):
        assert text in shown.stdout
    assert shown.stderr.count("100%") == 10
    assert (machine(), os.listdir(tmp_path / "tmp")) == (before, [])


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_demo_leaves_nothing(tmp_path, pair, ending):
    before = machine()
    (tmp_path / "tmp").mkdir()
    options = {
        "env": os.environ | {"TMPDIR": str(tmp_path / "tmp")},
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with running([QUICKCAST, "demo", "--topology", pair], tmp_path / "log", **options) as demo:
        wait_for(lambda: "Sending" in (tmp_path / "log").read_text())
        members = processes_of(quickcast_json("lab", "status")["pid"])
        assert len(members()) > 5
        demo.send_signal(ending)
        wait_for(lambda: not members())
    assert (machine(), os.listdir(tmp_path / "tmp")) == (before, [])
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_a_killed_lab_starts_again_and_spares_its_neighbours(tmp_path, pair):
    subprocess.run(
        ["ip", "link", "add", "name", "a", "type", "bridge"], check=True
    )  # named as one of the lab's
    unrelated = [BIN / "ryu-manager", "--ofp-listen-host=127.0.0.1", "ryu.app.simple_switch_13"]
    with running(unrelated, tmp_path / "unrelated") as neighbour:
        wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", 6653)) == 0)
        before = machine()
        with running_lab(tmp_path / "lab", pair, "--delay=5ms") as lab:
            quickcast("lab", "traffic", "a", "b", "1M")
            assert (
                "already running"
                in quickcast("lab", "up", "gscale", "--dir", tmp_path / "x", status=1).stderr
            )
            data = lab.make_file("a", "kept", 1000)
            members = processes_of(lab.status["pid"])
            assert any("generator" in Path(f"/proc/{pid}/cmdline").read_text() for pid in members())
            os.kill(lab.status["pid"], signal.SIGKILL)
            wait_for(lambda: not members())
            assert machine() == before
        with running_lab(tmp_path / "lab", pair) as lab:
            members = processes_of(lab.status["pid"])
            quickcast("send", "a:kept", "--to=b")
        assert (members(), machine(), neighbour.poll()) == ([], before, None)
    assert lab.file("b", "kept").read_bytes() == data
    assert "no lab is running" in quickcast("lab", "status", status=1).stderr
    subprocess.run(["ip", "link", "del", "dev", "a"], check=True)


def test_a_lab_survives_requests_from_another_release(tmp_path, pair):
    with running_lab(tmp_path / "lab", pair):
        for action, arguments in (("unheard_of", {}), ("status", {"unheard_of": 1})):
            with pytest.raises(QuickCastError, match="start a new lab"):
                Lab().ask(action, **arguments)
        assert lab_is_up()


def test_the_printed_ryu_manager_line_works_beside_ofctl_rest(tmp_path):
    printed = quickcast("lab", "up", "gscale", "--no-controller", "--dir", tmp_path / "my lab").stdout
    try:
        line = shlex.split(printed.splitlines()[-1])
        assert (line[0], line[-1]) == (str(BIN / "ryu-manager"), "quickcast_app.app")
        quickcast("lab", "kill", "switch", "dc5")
        with serving([*line, "ryu.app.ofctl_rest"], tmp_path / "log", 8080, cwd="/"):
            transfer = quickcast("send", "dc1", "--size=1GB", "--to=dc5", "--detach").stdout.strip()
            assert quickcast_json("status", transfer)["state"] == "pending"
            quickcast("lab", "start", "switch", "dc5")
            wait_for(lambda: quickcast_json("status", transfer)["receivers"][0]["delivered"])
            (group,) = request(8080, "GET", "/stats/groupdesc/5")[1]["5"]
            assert (group["type"], group["buckets"][0]["actions"]) == ("ALL", ["OUTPUT:1"])
            second = subprocess.run(line, capture_output=True, text=True)
            assert (second.returncode, "port 8080" in second.stderr) == (1, True)
    finally:
        quickcast("lab", "down")


def test_a_controller_that_was_started_first_is_attached_to(tmp_path, pair):
    up = ["lab", "up", "--no-controller", "--dir", tmp_path / "lab"]
    serve = [QUICKCAST, "serve", "--topology", pair, "--link-rate=8M", "--agent-listen=7000"]
    with serving([*serve, "--database", tmp_path / "db"], tmp_path / "log", 8080):
        assert "has a site 'a' that the lab lacks" in quickcast(*up, "gscale", status=2).stderr
        assert "give the one that it uses with --agent-port" in quickcast(*up, pair, status=2).stderr
        assert "--no-controller" in quickcast("lab", "up", pair, "--dir", tmp_path / "lab", status=1).stderr
        with running_lab(tmp_path / "lab", pair, "--no-controller", "--agent-port=7000") as lab:
            assert (health(8080)["switches"], health(8080)["agents"]) == (2, 2)
            assert lab.status["links"][0]["capacity"] == 8e6
            data = lab.make_file("a", "f", 100_000)
            lab.done(lab.submit("a", ["b"], path="f"))
            assert lab.file("b", "f").read_bytes() == data
        wait_for(lambda: health(8080)["switches"] == 0)


def test_odd_names_a_wide_switch_and_mixed_capacities(tmp_path):
    leaves = [
        "0",
        "a1",
        "b1",
        "NO",
        "Zürich",
        "Salt Lake City",
        "s1",
        "lo",
        "..",
        "a/b",
        "$(id) 'x';",
        "-x: y",
    ]
    rows = [f'hub,"{leaf}",{"2M" if leaf == "NO" else "8M"}' for leaf in leaves]
    (tmp_path / "odd.csv").write_text("\n".join(["source,target,capacity", *rows, "island,,"]))
    with running_lab(tmp_path / "lab", tmp_path / "odd.csv") as lab:
        assert set(lab.sites) == {*leaves, "hub", "island"}
        assert all(
            Path(site["root"]).resolve().parent == tmp_path / "lab/sites" for site in lab.sites.values()
        )
        data = lab.make_file("Zürich", "f", 100_000)
        others = [leaf for leaf in leaves if leaf != "Zürich"]
        quickcast("send", "Zürich:f", f"--to={','.join(others)}")
        assert all(lab.file(site, "f").read_bytes() == data for site in others)
        assert (
            "no path leads from '0' to 'island'" in quickcast("send", "0:f", "--to=island", status=2).stderr
        )
        lab.flowing(lab.submit("a/b", ["NO"], size="1GB"))
        lab.flowing(lab.submit("a/b", ["Salt Lake City"], size="1GB"))
        lab.runs_at({("hub", "NO"): 0.97 * 2e6, ("hub", "Salt Lake City"): 0.97 * 6e6})
        assert "type=all" in lab.ofctl("dump-groups", "Salt Lake City")
        assert "Salt Lake City" in quickcast("groups", "hub").stdout
        assert "its host" in quickcast("groups", "a/b").stdout


def test_a_lab_that_cannot_start_says_why_and_leaves_nothing(tmp_path, pair):
    before, up = machine(), ["lab", "up", pair, "--dir", tmp_path / "lab"]
    assert "did you mean 'dccast'" in quickcast(*up, "--scheme=dcast", status=2).stderr
    assert "did you mean 'slot'" in quickcast(*up, "--set=slott=1s", status=2).stderr
    too_long = quickcast(*up, "--delay=10s", "--link-rate=10T", status=2).stderr
    assert "cannot carry a delay of 10 s at 10 Tbit/s between a and b" in too_long
    assert "pair has none for a, b" in quickcast(*up, "--delay=geo", status=2).stderr
    with socket.create_server(("127.0.0.1", 8080)):
        assert "port 8080" in quickcast(*up, status=1).stderr
    assert (machine(), health(8080), lab_is_up()) == (before, None, False)


def test_without_root_it_says_what_to_run(tmp_path):
    as_nobody = "import os; from quickcast_app.cli import lab, main; os.seteuid(65534); main.main()"
    done = subprocess.run(
        [sys.executable, "-c", as_nobody, "lab", "exec", "--", "true"], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert f"Run: sudo {sys.executable} -m quickcast_app lab exec -- true" in done.stderr
