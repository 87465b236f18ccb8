"""Rates, small transfers and failover on the real GScale lab. Needs root.

sudo .venv/bin/python benchmarks/lab.py [rates] [alone] [small] [failover] [--seed N] [--scheme S]
"""

import filecmp
import os
import random
import statistics
import time
from pathlib import Path

from lab_runs import parser_for, received_by, running_lab, until

from quickcast_app.api.schemas import ENDED, LinkChange, TransferRequest
from quickcast_app.client import Client
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.network.load import load_topology

GSCALE = load_topology("gscale")
LINK_RATE = 10e6
SMALL_LIMIT = 300  # ms
LEAST_GOODPUT, RATE_ERROR = 0.88, 0.05
TEN = [site for site in GSCALE.sites if site not in ("dc1", "dc11")]


def rates(client, blueprint, pick):
    (blueprint.root("dc1") / "lone").write_bytes(os.urandom(10**7))
    *_, lone = client.watch(client.submit(TransferRequest("dc1", TEN, "lone")).id)
    goodput = lone.size * 8 / (lone.finished - lone.submitted) / LINK_RATE
    print(f"10 MB to ten sites: goodput {goodput:.1%} of a link")
    errors = []

    def show(title, transfers):
        time.sleep(1)
        counters = [received_by(transfer.receivers[0].site) for transfer in transfers]
        before, since = [counter() for counter in counters], time.monotonic()
        time.sleep(5)
        for transfer, counter, earlier in zip(transfers, counters, before, strict=True):
            actual = (counter() - earlier) * 8 / (time.monotonic() - since)
            allotted = client.transfer(transfer.id).partitions[0].streams[0].rate
            errors.append(actual / allotted - 1)
            print(f"{title}: allotted {allotted / 1e6:.2f} Mbit/s, measured {errors[-1]:+.1%}")

    Lab().ask("link", a="dc2", b="dc5", up=False)
    until(lambda: client.health().links_down)
    pair = [client.submit(TransferRequest("dc1", [site], size=10**9)) for site in ("dc4", "dc6")]
    show("two on one link", pair)
    client.set_priority(pair[0].id, 3)
    show("with priorities of 3 and 1", pair)
    client.cancel(pair.pop().id)
    show("the survivor", pair)
    client.change_link(LinkChange("dc1", "dc3", capacity=0.4 * LINK_RATE))
    show("with less capacity", pair)
    if goodput < LEAST_GOODPUT or max(map(abs, errors)) > RATE_ERROR:
        raise SystemExit(f"goodput is below {LEAST_GOODPUT:.0%}, or a rate is off by over {RATE_ERROR:.0%}")


def alone(client, blueprint, pick):
    """Senders that have lost the controller share a link, and take what comes free."""
    lab = Lab()
    lab.ask("link", a="dc2", b="dc5", up=False)
    until(lambda: client.health().links_down)
    pair = [client.submit(TransferRequest(a, [b], size=10**9)) for a, b in (("dc1", "dc4"), ("dc2", "dc6"))]
    until(lambda: all(client.transfer(transfer.id).receivers[0].delivered for transfer in pair))

    def shares(*sites):
        time.sleep(15)
        counters = list(map(received_by, sites))
        before, since = [counter() for counter in counters], time.monotonic()
        time.sleep(10)
        scale = 8 / (time.monotonic() - since) / LINK_RATE
        return [(counter() - earlier) * scale for counter, earlier in zip(counters, before, strict=True)]

    lab.ask("kill", part="controller", site="")
    one, other = shares("dc4", "dc6")
    lab.ask("kill", part="agent", site="dc2")
    (survivor,) = shares("dc4")
    print(
        f"With no controller, two senders get {one:.0%} and {other:.0%} of a link, and the survivor {survivor:.0%}"
    )
    if min(one, other) < 0.38 or survivor < 0.83:
        raise SystemExit("below 38% each, or 83% for the survivor")


def small(client, blueprint, pick):
    """By the client's clock, from before the POST until an answer says done. The lab's first transfer counts too."""
    times = []
    for run, source in enumerate(GSCALE.sites * 2):
        receivers = pick.sample([site for site in GSCALE.sites if site != source], 10)
        (blueprint.root(source) / f"small{run}").write_bytes(data := os.urandom(10_000))
        began = time.monotonic()
        transfer = client.submit(TransferRequest(source, receivers, f"small{run}"))
        while client.transfer(transfer.id).state not in ENDED:
            time.sleep(0.005)
        times.append((time.monotonic() - began) * 1000)
        assert all((blueprint.root(site) / f"small{run}").read_bytes() == data for site in receivers)
    print(
        f"10 kB to ten sites, {len(times)} times: the first {times[0]:.0f} ms, "
        f"the median {statistics.median(times):.0f} ms, the worst {max(times):.0f} ms"
    )
    if max(times) > SMALL_LIMIT:
        raise SystemExit(f"above {SMALL_LIMIT} ms")


def failover(client, blueprint, pick):
    size, gaps, again = 5 * 10**6, [], []
    (blueprint.root("dc1") / "file").write_bytes(os.urandom(size))
    for run in range(8):
        before = {site: received_by(site)() for site in TEN}
        transfer = client.submit(TransferRequest("dc1", TEN, "file", dest=f"copy{run}"))
        running = next(now for now in client.watch(transfer.id) if now.receivers[0].delivered > size / 3)
        a, b = pick.choice(
            [arc for partition in running.partitions for arc in partition.streams[0].tree if arc[1] in TEN]
        )
        counter = received_by(b)
        Lab().ask("link", a=a, b=b, up=False)
        # The longest that the receiver behind the link goes without a full packet's worth of new bytes.
        seen, seen_at, longest, end = counter(), time.monotonic(), 0.0, time.monotonic() + 1.5
        while (now := time.monotonic()) < end:
            longest = max(longest, now - seen_at)
            if counter() > seen + 1500:
                seen, seen_at = counter(), now
            time.sleep(0.002)
        list(client.watch(transfer.id))
        assert all(
            filecmp.cmp(blueprint.root("dc1") / "file", blueprint.root(site) / f"copy{run}", False)
            for site in TEN
        )
        gaps.append(longest)
        # What the worst-off receiver got beyond one copy with its headers. It includes what others had missed.
        extra = max(received_by(site)() - before[site] for site in TEN) * 1432 / 1514 / size - 1
        again.append(extra)
        Lab().ask("link", a=a, b=b, up=True)
        until(lambda: not client.health().links_down)
    print(
        f"A tree link goes down, {len(gaps)} times: data pauses for a median {statistics.median(gaps) * 1000:.0f} ms"
    )
    print(f"and at most {max(gaps) * 1000:.0f} ms; at most {max(again):.1%} of the file is sent twice")


def main():
    parts = {part.__name__: part for part in (rates, alone, small, failover)}
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them, if none is named")
    parser.add_argument("--scheme", default="quickcast")
    parser.add_argument("--dir", type=Path, help="keep each lab's files and logs under this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in arguments.parts or parts:
        folder = arguments.dir and arguments.dir / name
        with running_lab("gscale", LINK_RATE, folder, delay=0, scheme=arguments.scheme) as blueprint:
            parts[name](Client(blueprint.url), blueprint, random.Random(arguments.seed))


if __name__ == "__main__":
    main()
