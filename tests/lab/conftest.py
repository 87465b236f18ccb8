import contextlib
import ctypes
import os
import shutil
import subprocess

import pytest

from tests.lab.driver import running_lab

CLONE_NEWNET = 0x40000000


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "lab":
            item.add_marker(pytest.mark.lab)


@pytest.fixture(scope="package", autouse=True)
def own_network():
    """The tests play the user's shell from a network namespace of their own, clear of any real lab or controller."""
    if os.geteuid() != 0 or not shutil.which("mnexec"):
        # In CI a lab that cannot run is a failure, not a reason to skip.
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs root and the packages that ./run installs"
        )
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net", "rb") as original, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("QUICKCAST_", "SUDO_"))]:
            patch.delenv(name)
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        yield
        assert libc.setns(original.fileno(), CLONE_NEWNET) == 0


@pytest.fixture(scope="module")
def shared_lab(request, tmp_path_factory):
    """One lab for a module, started with the module's LAB."""
    with running_lab(tmp_path_factory.mktemp("lab"), *request.module.LAB) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """The module's lab, idle. Every test must also leave its switches empty once its transfers have ended."""
    with contextlib.ExitStack() as shared_lab.undo:
        yield shared_lab
    shared_lab.cancel_all()
    shared_lab.wait_until_clean()
