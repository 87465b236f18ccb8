"""The lab on a stock kernel, whatever this machine's own lacks: `./run test -m vm`."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import PROJECT
from tests.vm.guest import Guest

pytestmark = [pytest.mark.vm, pytest.mark.timeout(7200)]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "quickcast-vm")
WARM_UP = "from quickcast_app.planning.planner import warm_up_kernels; warm_up_kernels()"


@pytest.mark.parametrize("tests", ["tests/vm/inside.py", "tests/lab/test_ordinary_traffic.py"])
def test_on_debians_kernel(tmp_path, tests):
    if os.geteuid() != 0 or platform.machine() != "x86_64":
        pytest.skip("needs root on Debian for x86-64")
    # The planner is compiled here, for any processor: in the guest that would take a quarter of an hour.
    numba = ["env", "NUMBA_CPU_NAME=generic", "NUMBA_CPU_FEATURES=", f"NUMBA_CACHE_DIR={CACHE / 'numba'}"]
    subprocess.run([*numba, sys.executable, "-c", WARM_UP], check=True)
    command = [
        *numba,
        "CI=true",
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "--color=no",
        tests,
    ]
    console, succeeded = Guest(CACHE).run(command, PROJECT, tmp_path)
    assert succeeded and "skipped" not in console, console
