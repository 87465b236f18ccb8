"""The lab's round trips against the configured ones. Needs root, and fails if one is more than 3 ms off.

sudo .venv/bin/python benchmarks/delay.py [--load idle|one|many] [--link-rate RATE]

On GScale with geographic delays, it pings between all 66 pairs of sites, and then sets one link to round trips from
2 to 300 ms. It does so with no load, beside one transfer to ten sites, and beside six. A round trip is the median of
a pair's pings, and includes the switches and any wait in a link's queue.
"""

import contextlib
import random
import socket
import statistics
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, pairwise
from pathlib import Path

from lab_runs import LOADED, parser_for, running_lab, until

from quickcast_app.client import Client, TransferRequest
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.strain import StrainGauge
from quickcast_app.netns import enter
from quickcast_app.text.units import format_rate, parse_rate

LIMIT = 0.003
ROUND_TRIPS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.3)
LONE = "dc1", "dc3"
TRANSFERS = {"idle": 0, "one": 1, "many": 6}
PINGS = 40
SETTLING = 2.0  # a shorter delay lets a burst into a full link's queue, which drains slowly
ECHO, SO_TIMESTAMPNS = struct.Struct("B7xd"), 35


def configured(a, b):
    delays = {frozenset((link["source"], link["target"])): link["delay"] for link in Lab().status()["links"]}
    paths = Lab().ask("path", a=a, b=b), Lab().ask("path", a=b, b=a)
    return sum(delays[frozenset(arc)] for path in paths for arc in pairwise(path))


def echo_socket(status, a, b):
    """Our own ping, as the usual one prints whole milliseconds from 100 up."""
    hosts = {site["name"]: site for site in status["sites"]}

    def on_host():
        enter(f"/proc/{status['pid']}/root/proc/{hosts[a]['host_pid']}/ns/net")
        Path("/proc/sys/net/ipv4/ping_group_range").write_text("0 2147483647")
        return socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.IPPROTO_ICMP)

    with ThreadPoolExecutor(1) as visitor:
        made = visitor.submit(on_host).result()
    made.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    made.connect((hosts[b]["address"], 0))
    return made


def excesses(pairs):
    """For each pair, by how much each ping took longer than configured."""
    status, expected = Lab().status(), [configured(a, b) for a, b in pairs]
    sockets = [echo_socket(status, a, b) for a, b in pairs]
    for _ in range(PINGS):
        for each in sockets:
            each.send(ECHO.pack(8, time.time()))
            time.sleep(random.uniform(0.5, 1.5) * max(0.01, 0.03 / len(pairs)))
    time.sleep(max(expected) + 0.5)
    found = []
    for pair, each, round_trip in zip(pairs, sockets, expected, strict=True):
        found.append([])
        with each, contextlib.suppress(BlockingIOError):
            while True:
                answer, ((_, _, stamp),), _, _ = each.recvmsg(100, 100)
                seconds, nanoseconds = struct.unpack("ll", stamp)
                found[-1].append(seconds + nanoseconds / 1e9 - ECHO.unpack(answer)[1] - round_trip)
        if len(found[-1]) < PINGS / 2:
            raise SystemExit(f"only {len(found[-1])} of {PINGS} pings between {' and '.join(pair)} came back")
    return found


def start_transfers(blueprint, count, seed):
    """One is from the lone link's end, so that this link is loaded too."""
    client = Client(blueprint.url)
    sites = blueprint.topology.sites
    trees = [(LONE[0], sites[1:11]), *((it.source, it.receivers) for it in LOADED["gscale"].workload(seed))]
    ids = [client.submit(TransferRequest(a, list(others), size=10**10)).id for a, others in trees[:count]]
    until(lambda: all(it.delivered > 200_000 for each in ids for it in client.transfer(each).receivers))


def measure(blueprint):
    yield "66 pairs, geographic", excesses(list(combinations(blueprint.topology.sites, 2)))
    swept = []
    for round_trip in ROUND_TRIPS:
        Lab().ask("link", a=LONE[0], b=LONE[1], delay=round_trip / 2)
        time.sleep(SETTLING)
        swept += excesses([LONE])
    yield "one link, 2 to 300 ms", swept


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--load", action="append", choices=TRANSFERS)
    parser.add_argument("--link-rate", type=parse_rate, default=10e6)
    arguments = parser.parse_args()
    missed = []
    print("| load | paths | typical excess | least | most | pings within 3 ms | all links carry | CPU |")
    for load in arguments.load or TRANSFERS:
        with running_lab("gscale", arguments.link_rate, delay="geo", unicast=True) as blueprint:
            start_transfers(blueprint, TRANSFERS[load], arguments.seed)
            began, before = time.monotonic(), Lab().link_bytes()
            with StrainGauge(Lab().status()) as gauge:
                results = list(measure(blueprint))
            carried = 8 * (Lab().link_bytes() - before) / (time.monotonic() - began)
        for paths, pairs in results:
            medians = sorted(map(statistics.median, pairs))
            within = statistics.mean(abs(each) <= LIMIT for pings in pairs for each in pings)
            shown = " | ".join(
                f"{1000 * it:+.1f} ms" for it in (statistics.median(medians), medians[0], medians[-1])
            )
            print(
                f"| {load} | {paths} | {shown} | {within:.0%} | {format_rate(carried)} | {gauge.strain.busy:.0%} |",
                flush=True,
            )
            if max(map(abs, medians)) > LIMIT:
                missed.append(f"{load}, {paths}")
    if missed:
        raise SystemExit(f"more than {LIMIT * 1000:g} ms off: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
