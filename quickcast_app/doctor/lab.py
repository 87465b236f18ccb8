"""Whether this machine can run the lab and plain Mininet."""

import importlib.util
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

from quickcast_app.doctor.findings import Finding, ask, last_line, ok, problem, warning
from quickcast_app.mininet_scripts.preparation import missing_packages
from quickcast_app.service.command_line import manager_command

_PRIVILEGED = "In a container, start it with --privileged."


def check_lab() -> Iterator[Finding]:
    if missing := missing_packages():
        install = f"sudo apt-get install {' '.join(missing)}"
        yield problem("packages", f"the lab lacks {', '.join(missing)}", "Install them.", install)
    else:
        yield ok("packages", "Mininet, Open vSwitch and the lab's tools are installed")
    if os.geteuid() != 0:
        demo = shlex.join(["sudo", sys.executable, "-m", "quickcast_app", "demo"])
        fix = "Use sudo with the full path, as it drops a virtual environment from PATH."
        yield warning("root", "`demo` and `lab` need root", fix, demo)
    elif not missing:
        yield _check_kernel()
    yield _check_datapath()


def check_framework() -> Finding:
    if importlib.util.find_spec("ryu") is None:
        return ok("framework", "the controller runs on os-ken; the extra [ryu] adds ryu-manager")
    tried = ask(*manager_command("ryu"), "--version")
    if tried.returncode:
        fix = "Install QuickCast again in this environment, with the extra [ryu]: see docs/install.md."
        return problem("framework", f"ryu-manager does not start: {last_line(tried.stderr)}", fix)
    return ok("framework", f"the controller runs on {last_line(tried.stdout)}")


def _check_kernel() -> Finding:
    """Tries it all, in namespaces that end with the attempt."""
    script = "ip link add v0 type veth peer v1 && tc qdisc add dev v0 root tbf rate 1mbit burst 9k limit 9k"
    tried = ask("unshare", "--net", "--pid", "--mount-proc", "--fork", "sh", "-c", script)
    if tried.returncode == 0:
        return ok("namespaces", "root can make namespaces and shaped links")
    message = f"root cannot make namespaces and shaped links: {last_line(tried.stderr)}"
    return problem(
        "namespaces", message, f"{_PRIVILEGED} Otherwise load the modules.", "sudo modprobe -a veth sch_tbf"
    )


def _check_datapath() -> Finding:
    """By the modules that are installed, as loading one would change the machine."""
    if _has_module("openvswitch"):
        return ok("datapath", "the kernel has Open vSwitch's module, so the lab's switches run in it")
    if not Path("/dev/net/tun").is_char_device():
        message = "the userspace datapath needs /dev/net/tun, which is missing"
        return problem("datapath", message, f"{_PRIVILEGED} Otherwise load the module.", "sudo modprobe tun")
    return ok("datapath", "the kernel has no Open vSwitch module, so switches run in userspace")


def _has_module(name: str) -> bool:
    return Path("/sys/module", name).exists() or ask("modprobe", "--dry-run", name).returncode == 0
