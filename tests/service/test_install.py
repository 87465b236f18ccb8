"""A plain install on each supported Python, with no pip cache, gives a ryu-manager that serves."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import PROJECT, free_ports, health, request, serving


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for candidate in [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]:
        if (
            candidate
            and subprocess.run([candidate, "-c", "import ensurepip"], capture_output=True).returncode == 0
        ):
            return candidate
    return pytest.skip(f"Python {version} is not installed")


@pytest.mark.install
@pytest.mark.timeout(900)
@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13"])
def test_the_stock_ryu_manager_serves(version, tmp_path):
    source, venv = tmp_path / "source", tmp_path / "venv"
    subprocess.run([find_python(version), "-m", "venv", venv], check=True)
    shutil.copytree(
        PROJECT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "*-lab")
    )
    install = [venv / "bin/pip", "install", "--quiet", "--no-cache-dir", "--no-compile"]
    subprocess.run([*install, "pip>=25.3"], check=True)
    subprocess.run(
        [*install, "--build-constraint", "build-constraints.txt", ".[ryu]"], cwd=source, check=True
    )
    shutil.rmtree(source)

    rest, openflow, agents = free_ports(3)
    options = [f"--wsapi-port={rest}", f"--ofp-tcp-listen-port={openflow}"]
    line = [venv / "bin/ryu-manager", *options, "quickcast_app.app", "ryu.app.ofctl_rest"]
    variables = os.environ | {"QUICKCAST_AGENT_LISTEN": str(agents), "QUICKCAST_TOPOLOGY": "cogent"}
    with serving(line, tmp_path / "log", rest, env=variables, cwd=tmp_path):
        assert (health(rest)["framework"], health(rest)["sites"]) == ("ryu", 197)
        assert request(rest, "GET", "/stats/switches")[:2] == (200, [])
    subprocess.run(
        [venv / "bin/python", "-c", "import quickcast_app.mininet_scripts.supervisor"],
        cwd=tmp_path,
        check=True,
    )
    shutil.rmtree(venv)
