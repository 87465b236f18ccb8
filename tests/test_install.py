"""docs/install.md: a plain install with no pip cache, away from the checkout, runs the demo on os-ken and on Ryu.

By default that is the wheel on the newest Python. With INSTALLS=all it is each Python, each from a different source.
"""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.machine import machine
from tests.support import PROJECT, documented, health, wait_for

pytestmark = [
    pytest.mark.install,
    pytest.mark.lab,
    pytest.mark.timeout(1800),
    pytest.mark.skipif(os.geteuid() != 0 and not os.environ.get("CI"), reason="needs root"),
]
VERSIONS = ["3.11", "3.12", "3.13"]
NOBODY = "runuser -u nobody -- env HOME=/nonexistent"
COMMIT = "git init -q; git add .; git -c user.name=test -c user.email=test@example.net commit -qm all"
COMPILE = "python -P -c 'from quickcast_app.planning.planner import warm_up_kernels; warm_up_kernels()'"


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in filter(
        None, [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]
    ):
        if subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return python
    return None


def block(heading):
    return documented("install.md", heading)[0]


class Install:
    """A fresh environment, and a copy of the checkout to install from."""

    def __init__(self, folder, python, source):
        self.venv, self._checkout, self._source = folder / "venv", folder / "checkout", source
        subprocess.run([python, "-m", "venv", self.venv], check=True)
        leave_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "quickcast-*")
        shutil.copytree(PROJECT, self._checkout, ignore=leave_out)
        self._base = self._shell("python -c 'import sys; print(sys.base_prefix)'").strip()
        (self._line,) = [
            line for line in block("From where").splitlines() if source in line.partition("#")[2]
        ]

    def add_quickcast(self):
        self._shell(COMMIT if self._source == "git" else block("Building a release"))
        self._shell(self._line)
        self._shell(COMPILE)

    def add_ryu(self):
        # Much advice on Ryu says to pin this, and it brings a dnspython that cannot stay.
        self._shell("pip install eventlet==0.30.2")
        target = self._line.split()[2]
        with_extra = f"'quickcast[ryu] @ '{target}" if self._source == "git" else f'"$(echo {target})[ryu]"'
        self._shell(block("With Ryu").replace("'.[ryu]'", with_extra))

    def packet_path(self, before=""):
        script = "from quickcast_app import packets; print(packets.PATH, packets.WHY_PORTABLE)"
        return self._shell(f"{before} python -P -c '{script}'").strip()

    def machine(self, folder):
        return machine(folder, self.venv, self._base)

    def _shell(self, script):
        path = f"{self.venv}/bin:{os.environ['PATH']}"
        variables = os.environ | {"PATH": path, "PIP_NO_CACHE_DIR": "1", "PIP_COMPILE": "0"}
        line = ["bash", "-ec", script]
        done = subprocess.run(line, cwd=self._checkout, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout


def pytest_generate_tests(metafunc):
    if os.environ.get("INSTALLS") == "all":
        cases = list(zip(VERSIONS, ["git", "sdist", "wheel"], strict=True))
    else:
        cases = [(next(filter(find_python, reversed(VERSIONS)), VERSIONS[0]), "wheel")]
    metafunc.parametrize("plain", cases, ids=map("-".join, cases), indirect=True, scope="module")


@pytest.fixture(scope="module")
def plain(request, tmp_path_factory):
    version, source = request.param
    python = find_python(version) or pytest.skip(f"Python {version} is not installed")
    folder = tmp_path_factory.mktemp("install")
    install = Install(folder, python, source)
    install.add_quickcast()
    yield install
    shutil.rmtree(folder)


@pytest.fixture
def with_ryu(plain):
    plain.add_ryu()


@pytest.fixture
def box(plain, tmp_path):
    """A machine on which the checkout cannot be seen."""
    with plain.machine(tmp_path) as box:
        box.run(["mount", "-t", "tmpfs", "tmpfs", PROJECT])
        box.environment["PATH"] = f"{plain.venv}/bin:{box.environment['PATH']}"
        yield box


def run_demo(box, framework):
    (box.folder / "data.bin").write_bytes(os.urandom(200_000))
    said = box.run("quickcast demo data.bin").stdout
    assert f"the controller runs on {framework}" in said and "All 10 copies match" in said


def serve_cogent(box, line, framework):
    controller = box.spawn(f"QUICKCAST_TOPOLOGY=cogent {line}", "log")
    with box.visited():
        wait_for(lambda: health(8080) or controller.poll() is not None)
        assert controller.poll() is None, (box.folder / "log").read_text()
        assert (health(8080)["framework"], health(8080)["sites"]) == (framework, 197)
    assert "<title>" in box.run("curl -fsS -H Accept:text/html http://127.0.0.1:8080/").stdout


def test_the_demo_runs_on_os_ken_and_every_data_file_is_there(plain, box):
    assert "0 problems, 0 warnings" in box.run("quickcast doctor").stdout
    run_demo(box, "os-ken")
    serve_cogent(box, "quickcast serve", "os-ken")
    (package,) = plain.venv.glob("lib/*/site-packages/quickcast_app")
    for folder, installed in (("quickcast_app", ""), ("topologies",) * 2, ("mininet_scripts",) * 2):
        files = [it for it in (PROJECT / folder).rglob("*") if it.is_file() and "__pycache__" not in it.parts]
        wanted = [package / installed / it.relative_to(PROJECT / folder) for it in files if it.suffix != ".c"]
        assert wanted and [it for it in wanted if not it.exists()] == []


def test_the_packet_path_is_native_or_with_no_compiler_portable(plain, tmp_path):
    assert plain.packet_path() == "native"
    without = f"CC=/nonexistent pip install --no-deps --target {tmp_path} . >&2; PYTHONPATH={tmp_path}"
    assert plain.packet_path(without) == "portable the C extension was not built"


def test_the_offline_commands_need_no_root_and_no_system_packages(plain, box):
    box.run(f"chown -R nobody . {plain.venv}")
    for line in block("What needs what").splitlines():
        assert box.run(f"{NOBODY} PATH={plain.venv}/bin {line}").stdout
    assert list(box.folder.glob("quickcast-paper/*.png")) and (box.folder / "cogent.png").exists()


def test_a_lab_command_says_what_to_run(plain, box):
    for command in ("demo", "lab up gscale"):
        said = box.run(f"{NOBODY} quickcast {command}", status=1).stderr
        assert (
            said.endswith(f" -m quickcast_app {command}\n") and f"Run: sudo {plain.venv}/bin/python" in said
        )
    hide = 'mount --bind /dev/null "$(readlink -f "$(command -v ovs-vswitchd)")"'
    box.run(hide)
    install = "sudo apt-get install openvswitch-switch"
    assert install in box.run(f"{NOBODY} quickcast demo", status=1).stderr
    findings = json.loads(box.run(f"{NOBODY} quickcast doctor --json", status=1).stdout)["findings"]
    assert [it["command"] for it in findings if it["status"] == "problem"] == [install]


def test_the_extra_gives_the_stock_ryu_manager_and_a_demo_on_it(with_ryu, box):
    run_demo(box, "ryu")
    serve_cogent(box, "ryu-manager quickcast_app.app ryu.app.ofctl_rest", "ryu")
    assert box.json("curl -fsS http://127.0.0.1:8080/stats/switches") == []
