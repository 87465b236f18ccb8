"""Drives a real lab as a user does: by its commands, its API and its files."""

import contextlib
import json
import random
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from tests.support import health, quickcast, quickcast_json, request, wait_for

ENDED = ("done", "failed", "cancelled")
LASTING = ("cookie=0x5143554e", "cookie=0x51434453")  # the flows of unicast and of discovery
TEN = ["dc2", "dc3", "dc4", "dc5", "dc6", "dc7", "dc8", "dc9", "dc10", "dc12"]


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

    def start_traffic(self, a, b, rate, protocol="udp"):
        """It ends with the test at the latest."""
        self.undo.callback(self.stop_traffic, a, b)
        Lab().ask("traffic", a=a, b=b, rate=rate, protocol=protocol)

    @staticmethod
    def stop_traffic(a, b):
        Lab().ask("traffic", a=a, b=b, rate=0)

    def round_trip(self, a, b):
        """The shortest of a few, in seconds. A busy machine can only make it longer."""
        answer = self.run("ping", "-c3", "-i0.02", "-W5", "-q", self.sites[b]["address"], site=a)
        return float(answer.rpartition("= ")[2].partition("/")[0]) / 1000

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
        lines = [line.strip() for line in listing.splitlines() if line.startswith(" ")]
        return [line for line in lines if not line.startswith(LASTING)]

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
