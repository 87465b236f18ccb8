"""Hosts in network namespaces of their own, joined by a veth pair or a bridge, with no OpenFlow switch."""

import contextlib
import filecmp
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from quickcast_app.text.units import format_size

_DELAY = """
import subprocess, sys
from quickcast_app.mininet_scripts.delay_line import DelayLine
line = DelayLine(1500, lambda command, control: subprocess.Popen(command, stdin=control))
line.set_delays({sys.argv[1]: float(sys.argv[2])})
print(flush=True)
sys.stdin.read()
"""


def sh(*command, script=None):
    return subprocess.run(
        list(map(str, command)), input=script, text=True, capture_output=True, check=True
    ).stdout


def memory_of(process, field):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return format_size(next(int(line.split()[1]) for line in lines if field in line) * 1024)


def processor_seconds(process):
    return time.clock_gettime(~process.pid << 3 | 2)  # as clock_getcpuclockid gives it


class Host:
    def __init__(self, number, folder, stack):
        self.name, self.address, self.root = f"h{number}", f"10.0.0.{number}", folder / f"h{number}"
        self.root.mkdir()
        # The namespace lives as long as this process, which ends when we close its input or die.
        holder = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        process = stack.enter_context(subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        process.stdout.readline()
        self.pid = process.pid
        self.enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]

    def run(self, *command, script=None):
        return sh(*self.enter, *command, script=script)

    @contextlib.contextmanager
    def running(self, *command):
        line = [*self.enter, "setpriv", "--pdeathsig=KILL", *map(str, command)]
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                yield process
            finally:
                process.kill()

    def bytes_sent(self):
        row = next(
            line for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines() if "eth0:" in line
        )
        return int(row.split(":")[1].split()[8])


class Testbed(contextlib.ExitStack):
    def __init__(self, folder, receivers, bridged=False):
        super().__init__()
        self.folder = folder
        self.hosts = [Host(number, folder, self) for number in range(1, receivers + 2)]
        self.sender, *self.receivers = self.hosts
        if receivers == 1 and not bridged:
            self.sender.run(*_veth("eth0", self.receivers[0]))
        else:
            hub = self.hub = Host(0, folder, self)
            hub.run("ip", "link", "add", "name", "hub", "up", "type", "bridge", "mcast_snooping", "0")
            for host in self.hosts:
                hub.run(*_veth(host.name, host))
                hub.run("ip", "link", "set", "dev", host.name, "master", "hub", "up")
        for host in self.hosts:
            setup = (
                f"address add {host.address}/24 dev eth0\nlink set eth0 up\nroute add 224.0.0.0/4 dev eth0\n"
            )
            host.run("ip", "-batch", "-", script=setup)

    def without_segmentation_offload(self):
        """Otherwise a batch crosses a veth as one packet, and would be shaped and lost as one."""
        for host in self.hosts:
            host.run("ethtool", "-K", "eth0", "tx-udp-segmentation", "off", "tso", "off")

    def set_mtu(self, mtu):
        for host in self.hosts:
            host.run("ip", "link", "set", "eth0", "mtu", mtu)

    def forward_on_own_time(self):
        """The bridge's work goes to a kernel thread, and is no longer counted as the sender's."""
        self.sender.run("ethtool", "-K", "eth0", "tso", "off")
        self.hub.run("ethtool", "-K", self.sender.name, "gro", "on")
        script = f"mount -t sysfs none /sys && echo 1 >/sys/class/net/{self.sender.name}/threaded"
        self.hub.run("unshare", "--mount", "sh", "-c", script)

    def bytes_sent(self):
        return sum(host.bytes_sent() for host in self.hosts)

    def shape(self, rate, queue_bytes):
        tbf = ["tbf", "rate", f"{rate:.0f}bit", "burst", max(3100, int(rate / 8000)), "limit", queue_bytes]
        self.sender.run("tc", "qdisc", "replace", "dev", "eth0", "root", *tbf)

    def delay(self, round_trip):
        """Each way on the sender's link, with the lab's delay line."""
        for host, device in ((self.sender, "eth0"), (self.hub, self.sender.name)):
            command = [*host.enter, sys.executable, "-c", _DELAY, device, str(round_trip / 2)]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            if not self.enter_context(process).stdout.readline():
                raise SystemExit("the delay line did not start")

    def lose(self, share):
        """Each receiver loses its own packets, independently of the others."""
        rules = f"""
            flush ruleset
            add table netdev loss
            add chain netdev loss in {{ type filter hook ingress device eth0 priority 0; }}
            add rule netdev loss in meta l4proto udp numgen random mod 10000 < {round(share * 10000)} drop
        """
        for host in self.receivers:
            host.run("nft", "-f", "-", script=rules if share else "flush ruleset")

    def make_file(self, name, size):
        with (self.sender.root / name).open("wb") as file:
            for offset in range(0, size, 1 << 24):
                file.write(os.urandom(min(1 << 24, size - offset)))
        os.sync()

    def check_and_remove_copies(self, name):
        """Also forgets the sender's cached hashes, so that every run pays for hashing."""
        filecmp.clear_cache()
        for host in self.receivers:
            if not filecmp.cmp(self.sender.root / name, host.root / name, shallow=False):
                raise SystemExit(f"the copy at {host.name} is wrong")
            (host.root / name).unlink()
        shutil.rmtree(self.sender.root / ".quickcast", ignore_errors=True)
        os.sync()


def _veth(name, peer):
    return ["ip", "link", "add", "name", name, "type", "veth", "peer", "name", "eth0", "netns", peer.pid]
