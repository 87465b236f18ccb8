"""What this machine's kernel offers a lab, and which delays it can carry."""

import os
import subprocess
from typing import Literal

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.topology import Topology
from quickcast_app.text.units import format_delay, format_rate, format_size

from .blueprint import lab_environment

Datapath = Literal["kernel", "user"]

LINE_FRAMES_PER_SECOND = 50_000  # about what the delay line passes with a core to itself
_MEMORY_SHARE = 0.1  # that frames in flight may take; with their bookkeeping they take about twice that


def _refusal(*command: str) -> str | None:
    """Tries it in a network namespace that ends with the attempt. The kernel loads any module that it needs."""
    tried = subprocess.run(
        ["unshare", "--net", *command], env=lab_environment(), capture_output=True, text=True, check=False
    )
    return tried.stderr.strip().rpartition("\n")[2] if tried.returncode else None


def has_netem() -> bool:
    return _refusal("tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms") is None


def choose_datapath(wanted: Datapath | None = None) -> Datapath:
    if wanted == "user":
        return "user"
    if (refusal := _refusal("ovs-dpctl", "add-dp", "probe")) is None:
        return "kernel"
    if wanted:
        raise QuickCastError(
            f"the kernel datapath needs the openvswitch module, which this kernel does not load ({refusal}); "
            "leave out --datapath, or give --datapath user"
        )
    return "user"


def check_delays(topology: Topology, netem: bool, mtu: int) -> None:
    """`topology` has the rates that the links are shaped to."""
    delayed = [link for link in topology.links if link.delay]
    if not delayed:
        return
    worst = max(delayed, key=lambda link: link.fastest * link.delay)
    in_flight = sum((link.capacity + link.capacity_from(link.target)) / 8 * link.delay for link in delayed)
    room = _MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cause = (
        f"the links would hold {format_size(in_flight)} in flight, and its memory allows {format_size(room)}"
    )
    if in_flight <= room:
        worst, most = max(delayed, key=lambda link: link.fastest), LINE_FRAMES_PER_SECOND * mtu * 8
        if netem or worst.fastest <= most:
            return
        cause = f"its kernel has no netem, and the delay line carries at most {format_rate(most)}"
    raise InputError(
        f"this machine cannot carry a delay of {format_delay(worst.delay)} at {format_rate(worst.fastest)} "
        f"between {worst.source} and {worst.target}: {cause}. Give a lower --link-rate"
    )
