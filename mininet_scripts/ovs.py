"""The lab's private Open vSwitch."""

import ctypes
import os
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from .blueprint import RUNTIME
from .shell import run

_PIDFD_GETFD = 438  # the same on every architecture but Alpha and MIPS
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SEND_BUFFER, _RECEIVE_BUFFER = (_SO_SNDBUFFORCE, 1 << 29), (_SO_RCVBUFFORCE, 1 << 21)
_HARMLESS_FRAME = "02" * 12 + "88b5" + "00" * 46  # to no one, with the EtherType for experiments


def start(
    spawn: Callable[[str, list[str]], subprocess.Popen[bytes]], datapath: str
) -> list[subprocess.Popen[bytes]]:
    """Returns the database server and the switch daemon."""
    database, socket_path = str(RUNTIME / "conf.db"), RUNTIME / "db.sock"
    run("ovsdb-tool", "create", database)
    server = spawn("ovsdb-server", ["ovsdb-server", database, f"--remote=punix:{socket_path}", "--pidfile"])
    while not socket_path.exists() and server.poll() is None:
        time.sleep(0.01)
    run("ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init")
    only_userspace = ["--disable-system"] if datapath == "user" else []
    # Not at a higher priority: it would wake for every packet, take a whole core, and starve the agents.
    return [server, spawn("ovs-vswitchd", ["ovs-vswitchd", *only_userspace, "--pidfile"])]


def leave_queues_alone(interfaces: list[str]) -> None:
    """Open vSwitch replaces a port's qdisc unless told not to."""
    ports = [word for name in interfaces for word in ("--", "set", "Port", name, "qos=@noop")]
    run("ovs-vsctl", "--", "--id=@noop", "create", "QoS", "type=linux-noop", *ports)


def widen_buffers(daemon_pid: int, bridge: str, port: int) -> bool:
    """Lets queues be long. Returns False where the kernel will not hand over another process's socket.

    Every port sends through one socket, and what waits in a link's queue counts against that socket's buffer.
    At its usual 212 kB, one overloaded link would starve all the others. Each port also receives into that
    much, which a host with several streams fills while the daemon waits for a core.
    """
    # The daemon opens the sending socket at its first send.
    packet = f"in_port=controller packet={_HARMLESS_FRAME} actions=output:{port}"
    run("ovs-ofctl", "-O", "OpenFlow13", "packet-out", bridge, packet)
    rows = [line.split() for line in Path("/proc/net/packet").read_text().splitlines()[1:]]
    sends = {f"socket:[{row[8]}]": row[4] == "0" for row in rows}  # that one is bound to no interface
    try:
        targets = {int(fd.name): _target(fd) for fd in Path(f"/proc/{daemon_pid}/fd").iterdir()}
        process = os.pidfd_open(daemon_pid)
    except OSError:
        return False
    widened = False
    for number, target in targets.items():
        if target in sends and (borrowed := ctypes.CDLL(None).syscall(_PIDFD_GETFD, process, number, 0)) >= 0:
            with socket.socket(fileno=borrowed) as shared:
                shared.setsockopt(socket.SOL_SOCKET, *(_SEND_BUFFER if sends[target] else _RECEIVE_BUFFER))
            widened |= sends[target]
    os.close(process)
    return widened


def _target(link: Path) -> str:
    try:
        return os.readlink(link)
    except FileNotFoundError:
        return ""
