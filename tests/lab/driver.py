"""Drives a real lab as a user does: by its commands, its API and its files."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from tests.support import QUICKCAST, health, quickcast, quickcast_json, request, wait_for

ENDED = ("done", "failed", "cancelled")
TEN = ["dc2", "dc3", "dc4", "dc5", "dc6", "dc7", "dc8", "dc9", "dc10", "dc12"]


_STEADY_SENDER = """
import socket, sys, time
out, began, interval = socket.socket(type=socket.SOCK_DGRAM), time.monotonic(), 1514 * 8 / float(sys.argv[1])
for number in range(int(90 / interval)):
    time.sleep(max(0, began + number * interval - time.monotonic()))
    out.sendto(bytes(1472), ("10.255.255.1", 9))
"""


@contextlib.contextmanager
def running_lab(folder, *arguments):
    try:
        yield Driver(quickcast_json("lab", "up", *arguments, "--dir", folder))
    finally:
        quickcast("lab", "down")
    for log in (folder / "logs").iterdir():
        assert "Traceback" not in log.read_text(), log.read_text()


def arcs_of(transfer):
    streams = [stream for partition in transfer["partitions"] for stream in partition["streams"]]
    return [tuple(arc) for stream in streams for arc in stream["tree"]]


def rate_of(transfer):
    return sum(stream["rate"] for partition in transfer["partitions"] for stream in partition["streams"])


class Driver:
    def __init__(self, status):
        self.status = status
        self.sites = {site["name"]: site for site in status["sites"]}
        self.undo = contextlib.ExitStack()

    def file(self, site, name):
        return Path(self.sites[site]["root"], name)

    def make_file(self, site, name, size):
        data = random.Random(name).randbytes(size)
        self.file(site, name).write_bytes(data)
        return data

    def log(self, name):
        with open(f"{self.status['dir']}/logs/{name}.log") as file:
            return file.read()

    def run(self, *command, site=None, status=0):
        """As `lab exec` does, without the wait for Python to start."""
        line = [*Lab().entering(site), *map(str, command)]
        done = subprocess.run(line, env=lab_environment(), capture_output=True, text=True, check=False)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    def ofctl(self, *arguments):
        return self.run("ovs-ofctl", "-O", "OpenFlow13", *arguments)

    def get(self, path):
        status, document, _ = request(8080, "GET", path)
        assert status == 200, document
        return document

    def submit(self, source, receivers, **fields):
        status, transfer, _ = request(
            8080, "POST", "/v1/transfers", {"source": source, "receivers": receivers, **fields}
        )
        assert status == 201, transfer
        return transfer

    def refresh(self, transfer):
        return self.get(f"/v1/transfers/{transfer['id']}")

    def wait(self, transfer, condition, timeout=90):
        def met():
            now = self.refresh(transfer)
            assert condition(now) or now["state"] not in ENDED, now
            return condition(now) and now

        return wait_for(met, timeout)

    def flowing(self, transfer, delivered=1):
        return self.wait(
            transfer, lambda now: all(each["delivered"] >= delivered for each in now["receivers"])
        )

    def ended(self, transfer):
        return self.wait(transfer, lambda now: now["state"] in ENDED)

    def done(self, transfer):
        return self.wait(transfer, lambda now: now["state"] == "done")

    def cancel_all(self):
        for transfer in self.get("/v1/transfers?limit=1000")["transfers"]:
            request(8080, "DELETE", f"/v1/transfers/{transfer['id']}")

    def impair(self, a, b, *change):
        self.undo.callback(wait_for, lambda: health(8080)["links_down"] == 0)
        self.undo.callback(self.set_link, a, b, "up")
        quickcast("lab", "link", a, b, *change)

    @staticmethod
    def set_link(a, b, change):
        """Far quicker than the command."""
        Lab().ask("link", a=a, b=b, up=change == "up")

    def queue_drops(self, device):
        return json.loads(self.run("tc", "-json", "-stats", "qdisc", "show", "dev", device))[0]["drops"]

    @contextlib.contextmanager
    def other_traffic(self, site, neighbours, rate):
        """Someone else's UDP, from the site's host onto its links to these neighbours, which drop it."""
        wired = quickcast_json("topology", self.status["topology"])["sites"][list(self.sites).index(site)]
        outputs = ",".join(f"output:{wired['ports'][neighbour]}" for neighbour in neighbours)
        self.ofctl("add-flow", site, f"udp,tp_dst=9,actions={outputs}")
        nobody = ["10.255.255.1", "lladdr", "02:00:00:00:00:99", "dev", f"h{wired['datapath_id']}-eth0"]
        self.run("ip", "neigh", "replace", *nobody, site=site)
        command = [QUICKCAST, "lab", "exec", site, "--", sys.executable, "-c", _STEADY_SENDER, str(rate)]
        with subprocess.Popen(command, start_new_session=True) as process:
            try:
                yield
            finally:
                os.killpg(process.pid, signal.SIGKILL)
                self.ofctl("del-flows", site, "udp,tp_dst=9")

    def with_group_altered(self, site, group_id, ports, look):
        """What `look` returns while the group copies to these ports. An audit may put it right at any time."""
        group = f"group_id={group_id},type=all," + ",".join(f"bucket=actions=output:{port}" for port in ports)

        def attempt():
            self.ofctl("mod-group", site, group)
            seen = look()
            return group in self.ofctl("dump-groups", site).split() and seen

        return wait_for(attempt)

    def entries(self):
        script = (
            'for s; do for t in groups flows; do ovs-ofctl -O OpenFlow13 "dump-$t" "$s" || exit; done; done'
        )
        listing = self.run("sh", "-c", script, "sh", *(site["bridge"] for site in self.sites.values()))
        return [line.strip() for line in listing.splitlines() if line.startswith(" ")]

    def wait_until_clean(self):
        wait_for(lambda: not self.entries(), timeout=20)

    @staticmethod
    def carried():
        """The kernel's count of the bytes sent on each link, by direction."""
        counters = {}
        for link in Lab().status()["links"]:
            counters[link["source"], link["target"]] = link["bytes_forward"]
            counters[link["target"], link["source"]] = link["bytes_back"]
        return counters

    def allotted(self):
        """The rates that each link has been given, in all."""
        rates = Counter()
        for transfer in self.get("/v1/transfers?state=running&limit=1000")["transfers"]:
            for stream in [stream for partition in transfer["partitions"] for stream in partition["streams"]]:
                rates.update(dict.fromkeys(map(tuple, stream["tree"]), stream["rate"]))
        return rates

    def carries(self, arcs, size=200_000):
        """Waits until each of these links has carried so many more bytes. Returns how many each did."""
        before = self.carried()

        def enough():
            now = self.carried()
            more = {arc: now[arc] - before[arc] for arc in arcs}
            return min(more.values()) >= size and more

        return wait_for(enough)

    def runs_at(self, rates, within=1e-6):
        """Waits until these links are allotted these rates and carry data. The benchmarks time the wire."""
        wait_for(lambda: {arc: self.allotted()[arc] for arc in rates} == pytest.approx(rates, rel=within))
        self.carries([arc for arc, rate in rates.items() if rate])
