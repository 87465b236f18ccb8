"""Plain Mininet as docs/lab.md has it, step by step on a machine with an ordinary Open vSwitch."""

import contextlib
import random
import subprocess

import pytest

from tests.machine import machine
from tests.support import PROJECT, documented, health, wait_for


@pytest.fixture
def box(tmp_path):
    (tmp_path / "mininet_scripts").symlink_to(PROJECT / "mininet_scripts")
    with machine(tmp_path) as box, box.visited():
        box.start_open_vswitch()
        yield box


@contextlib.contextmanager
def prompt(box, line, sites):
    """Waits for the controller to have the whole network. Leaving the prompt must leave nothing behind."""

    def said():
        return (box.folder / "mininet.log").read_text()

    def ready():
        assert mininet.poll() is None, said()
        now = health(8080)
        return now and (now["switches"], now["agents"], now["links_down"]) == (sites, sites, 0)

    mininet = box.spawn(line, "mininet.log", stdin=subprocess.PIPE, text=True, bufsize=1)
    wait_for(ready)
    yield mininet.stdin
    mininet.communicate("exit\n", timeout=60)
    assert mininet.returncode == 0 and "mininet>" in said() and "Traceback" not in said(), said()
    assert box.run("ovs-vsctl list-br").stdout == ""
    wait_for(lambda: health(8080)["agents"] == 0)


def test_mn_opens_gscale_on_the_systems_python(box):
    controller, openers, send = documented("lab.md", "GScale")
    data = random.Random(1).randbytes(300_000)
    (box.folder / "README.md").write_bytes(data)
    box.spawn(controller, "controller.log")
    with prompt(box, openers.splitlines()[1].replace(" mn ", " /usr/bin/mn "), sites=12):
        box.run(send)
    for site in ("dc5", "dc9", "dc12"):
        assert (box.folder / f"quickcast-mininet/sites/{site}/README.md").read_bytes() == data


def test_a_users_own_script_and_then_ours_on_the_same_file(box):
    script, topology, terminals, send = documented("lab.md", "Your own script")
    (box.folder / "triangle.py").write_text(script)
    (box.folder / "triangle.yaml").write_text(topology)
    controller, mininet = terminals.splitlines()
    box.spawn(controller, "controller.log")
    with prompt(box, mininet, sites=3):
        box.run(send)
    assert (box.folder / "rome/triangle.py").read_text() == script

    with prompt(box, "/usr/bin/python3 mininet_scripts/plain.py triangle.yaml --dir 'my files'", 3) as typed:
        typed.write("agents nowhere\nagents 'unclosed\nsites\n")
        box.run("cp triangle.py 'my files/sites/bern/'; quickcast send bern:triangle.py --to all")
    assert (box.folder / "my files/sites/oslo/triangle.py").read_text() == script
    said = (box.folder / "mininet.log").read_text()
    assert "unknown site 'nowhere'" in said and "No closing quotation" in said
    assert "rome      h3    agent running" in said


def test_a_bad_topology_does_not_set_off_the_cleanup_of_mn(box):
    box.run("ovs-vsctl add-br bystander -- set bridge bystander datapath_type=netdev")
    done = box.run("mn --custom mininet_scripts/plain.py --topo quickcast,gscael", status=2)
    assert "did you mean 'gscale'" in done.stderr
    assert box.run("ovs-vsctl list-br").stdout == "bystander\n"


@pytest.mark.parametrize("script", ["gscale.py", "cogent.py"])
def test_the_scripts_say_how_to_start_open_vswitch(script, tmp_path):
    with machine(tmp_path) as box:
        done = box.run(["/usr/bin/python3", PROJECT / "mininet_scripts" / script], status=1)
    assert "Run: sudo service openvswitch-switch start" in done.stderr
