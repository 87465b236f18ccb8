"""quickcast-relay on the GScale lab, with geographic delays and ten receivers. Needs root.

`peers` also needs libtorrent, from `pip install -e ".[bench]"`.

sudo .venv/bin/python benchmarks/relays.py [loads] [peers] [deaths] [--load NAME] [--seed N]
"""

import filecmp
import os
import random
import time
from pathlib import Path

from lab_runs import parser_for, received_by, running_lab, until
from peers import FULL, LONE, TEN, run_peer

from quickcast_app.api.schemas import SiteChange, TransferRequest
from quickcast_app.client import Client
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.replay import replay
from quickcast_app.network.load import load_topology
from quickcast_app.simulation.workload import Traffic

RELAY, PLUS = "quickcast-relay", "quickcast-plus"
LINK_RATE = 2e6  # two cores can barely carry every link at once
SLOT_BITS = 800_000  # that a link carries in a slot, so the mean file has 2 MB
# Arrivals a slot, transfers, and the links' rate. GScale's links into Asia and into Europe are full at about 0.12.
LOADS = {
    "near capacity": (0.11, 50, LINK_RATE),
    "nearly idle": (0.01, 8, 4e6),
    "overload": (1, 20, LINK_RATE),
}


def workload(name, seed):
    load, count, _ = LOADS[name]
    return Traffic("exponential", load, int(3 * count / load), 10).draw(load_topology("gscale"), seed)[:count]


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def loads(arguments):
    row("load", "scheme", "simulated mean", "measured", "gap", "worst", "link bytes", "CPU")
    for name in arguments.load or LOADS:
        for scheme in arguments.scheme or (RELAY, PLUS):
            slot = SLOT_BITS / (link_rate := LOADS[name][2])
            with running_lab("gscale", link_rate, arguments.dir, scheme=scheme, slot=slot):
                result = replay(workload(name, arguments.seed), slot, say=lambda _: None)
            if result.verified != result.copies:
                raise SystemExit(f"{scheme}: {[each.error for each in result.transfers if each.error]}")
            measured, simulated = result.measured, result.adjusted.mean
            times = f"{simulated:.2f} s", f"{measured.mean:.2f} s", f"{measured.mean / simulated - 1:+.1%}"
            costs = f"{measured.link_bytes / 1e6:,.0f} MB", f"{result.cpu.busy:.0%}"
            row(name, scheme, *times, f"{measured.max:.1f} s", *costs)


def peers(arguments):
    row("case", "peer", "mean", "worst", "link bytes", "CPU")
    slot = SLOT_BITS / LINK_RATE
    for peer in arguments.peer or ("tcp", "bittorrent"):
        for case, requests in (
            ("lone link", (LONE,)),
            ("near capacity", workload("near capacity", arguments.seed)),
        ):
            figures, wrong, cpu = run_peer(peer, "bbr", requests, None, LINK_RATE, slot)
            times = f"{figures.mean:.1f} s", f"{figures.max:.1f} s"
            row(case, peer, *times, f"{figures.link_bytes / 1e6:,.0f} MB", f"{cpu.busy:.0%}")
            if wrong or (len(requests) == 1 and LONE.volume * slot / figures.max < FULL):
                raise SystemExit(f"{peer} does not work properly here, so a comparison would be unfair")


def deaths(arguments):
    """The longest that a receiver which the dead host fed gets no data, while any other host has some for it."""
    pick, link_rate = random.Random(arguments.seed), 4e6
    size = 12 * 10**6  # on an idle network, a smaller file gets no cascades
    with running_lab("gscale", link_rate, arguments.dir, scheme=RELAY) as blueprint:
        client, lab = Client(blueprint.url), Lab()
        (original := blueprint.root("dc1") / "file").write_bytes(os.urandom(size))
        for run, role in enumerate(["relay", "source"] * 3):
            # With a slow host the copies differ, so there is something to send when the source has gone.
            slow = pick.choice(TEN) if role == "source" else None
            if slow:
                client.change_site(slow, SiteChange(downlink=link_rate / 4))
            transfer = client.submit(TransferRequest("dc1", list(TEN), "file", dest=f"copy{run}"))
            running = next(
                it for it in client.watch(transfer.id) if max(r.delivered for r in it.receivers) > size / 3
            )
            victim = (
                "dc1" if slow else pick.choice([it.sender for it in running.partitions if it.sender != "dc1"])
            )
            fed = (
                [slow]
                if slow
                else {site for it in running.partitions if it.sender == victim for site in it.receivers}
            )
            lab.ask("kill", part="agent", site=victim)
            print(f"the {role} {victim} dies: data pauses for {longest_pause(fed, 3):.2f} s", flush=True)
            lab.ask("start", part="agent", site=victim)
            if slow:
                client.change_site(slow, SiteChange(downlink=None))
            client.wait(transfer.id)
            assert all(filecmp.cmp(original, blueprint.root(site) / f"copy{run}", False) for site in TEN)
            until(lambda: client.health().agents == 12)


def longest_pause(sites, seconds):
    """Until 15 kB more have come, which statuses and probes alone would not bring."""
    counters, began = {site: received_by(site) for site in sites}, time.monotonic()
    seen, longest = {site: (counter(), began) for site, counter in counters.items()}, 0.0
    while (now := time.monotonic()) < began + seconds:
        for site, counter in counters.items():
            longest = max(longest, now - seen[site][1])
            if (count := counter()) > seen[site][0] + 15_000:
                seen[site] = count, now
        time.sleep(0.005)
    return longest


def main():
    parts = {part.__name__: part for part in (loads, peers, deaths)}
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them, if none is named")
    parser.add_argument("--load", action="append", choices=LOADS)
    parser.add_argument("--scheme", action="append")
    parser.add_argument("--peer", action="append", choices=["tcp", "bittorrent"])
    parser.add_argument("--dir", type=Path, help="keep the lab's files and logs in this folder")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
