"""Talks to the running lab. There is at most one in a network namespace."""

import contextlib
import json
import os
import select
import signal
import socket
import struct
from typing import Any

import msgspec

from quickcast_app.errors import InputError, QuickCastError

from .blueprint import CONTROL_SOCKET, Blueprint

_REPLY_TIMEOUT = 600.0  # it answers only once its network is built


class NoLab(QuickCastError):
    def __init__(self) -> None:
        super().__init__("no lab is running; start one with `quickcast lab up gscale`")


def peer_of(connection: socket.socket) -> tuple[int, int]:
    """The process id and user id at the other end."""
    pid, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, user


class Lab:
    def __init__(self) -> None:
        self.pid = 0  # of the lab's first process; known after the first request

    def ask(self, action: str, timeout: float = _REPLY_TIMEOUT, **arguments: Any) -> Any:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            try:
                connection.connect(CONTROL_SOCKET)
                self.pid, user = peer_of(connection)
                if user != 0:
                    raise QuickCastError(f"process {self.pid} holds the lab's socket, but is not a lab")
                connection.sendall(json.dumps({"action": action, "arguments": arguments}).encode() + b"\n")
                answer = b"".join(iter(lambda: connection.recv(65_536), b""))
            except ConnectionError:
                raise NoLab from None
        if not answer:
            raise NoLab
        reply = json.loads(answer)
        if reply.get("bad_input"):
            raise InputError(reply["error"])
        if "error" in reply:
            raise QuickCastError(reply["error"])
        return reply["result"]

    def status(self) -> dict[str, Any]:
        return {**self.ask("status"), "pid": self.pid}

    def blueprint(self) -> Blueprint:
        return msgspec.convert(self.ask("blueprint"), Blueprint)

    def link_bytes(self) -> int:
        """All that the links between sites have carried, by the kernel's count."""
        return sum(link["bytes_forward"] + link["bytes_back"] for link in self.status()["links"])

    def down(self) -> bool:
        """Returns once all of its processes have ended, and says whether there was a lab."""
        stuck = False
        try:
            self.ask("down", timeout=5)
        except NoLab:
            pass  # it ends without an answer
        except TimeoutError:
            stuck = True
        if not self.pid:
            return False
        with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(self.pid), "rb") as process:
            if stuck:
                signal.pidfd_send_signal(process.fileno(), signal.SIGKILL)
            select.select([process], [], [])
        return True

    def entering(self, site: str | None) -> list[str]:
        """The start of a command that runs on a host or, with none, beside the switches."""
        hosts = {each["name"]: each["host_pid"] for each in self.status()["hosts"]}
        if site is not None and site not in hosts:
            site = self.blueprint().topology.host_named(site)
        process = f"/proc/{self.pid}/root/proc/{1 if site is None else hosts[site]}"
        spaces = [f"--net={process}/ns/net", f"--mount={process}/ns/mnt", f"--pid={process}/ns/pid"]
        return ["nsenter", *spaces, "env", f"--chdir={os.getcwd()}", "--"]
