"""Rates, small transfers, failover and chaos on the real GScale lab. Needs root.

sudo .venv/bin/python benchmarks/lab.py [rates] [small] [failover] [chaos] [--seed N] [--scheme S]
"""

import contextlib
import filecmp
import os
import random
import statistics
import subprocess
import time
from collections import Counter
from pathlib import Path

from lab_runs import parser_for, running_lab

from quickcast_app.api.schemas import ENDED, TransferRequest
from quickcast_app.client import Client, Unreachable
from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.network.load import load_topology

GSCALE = load_topology("gscale")
LINK_RATE = 10e6
SMALL_LIMIT = 300  # ms
TEN = [site for site in GSCALE.sites if site not in ("dc1", "dc11")]


def until(condition, timeout=300):
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with contextlib.suppress(Unreachable):
            if result := condition():
                return result
        time.sleep(0.05)
    raise SystemExit(f"still waiting after {timeout} s")


def ofctl(*arguments):
    command = [*Lab().entering(None), "ovs-ofctl", "-O", "OpenFlow13", *arguments]
    return subprocess.run(command, env=lab_environment(), capture_output=True, text=True, check=False).stdout


def received_by(site):
    """A function that gives the bytes which the site's host has received."""
    status = Lab().status()
    host = next(each["host_pid"] for each in status["sites"] if each["name"] == site)
    counters = Path(f"/proc/{status['pid']}/root/proc/{host}/net/dev")
    return lambda: int(counters.read_text().partition("-eth0:")[2].split()[0])


def rates(client, blueprint, pick):
    (blueprint.root("dc1") / "lone").write_bytes(os.urandom(10**7))
    *_, lone = client.watch(client.submit(TransferRequest("dc1", TEN, "lone")).id)
    print(
        f"10 MB to ten sites: goodput {lone.size * 8 / (lone.finished - lone.submitted) / LINK_RATE:.1%} of a link"
    )

    def show(transfers):
        time.sleep(1)
        counters = [received_by(transfer.receivers[0].site) for transfer in transfers]
        before, since = [counter() for counter in counters], time.monotonic()
        time.sleep(5)
        for transfer, counter, earlier in zip(transfers, counters, before, strict=True):
            actual = (counter() - earlier) * 8 / (time.monotonic() - since)
            allotted = client.transfer(transfer.id).partitions[0].streams[0].rate
            error = f"{actual / allotted - 1:+.1%}"
            print(f"{len(transfers)} on the link: allotted {allotted / 1e6:.2f} Mbit/s, measured {error}")

    Lab().ask("link", a="dc2", b="dc5", up=False)
    until(lambda: client.health().links_down)
    pair = [client.submit(TransferRequest("dc1", [site], size=10**9)) for site in ("dc4", "dc6")]
    show(pair)
    client.cancel(pair.pop().id)
    show(pair)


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


def chaos(client, blueprint, pick):
    lab, faults, undo, transfers = Lab(), Counter(), [], {}

    def break_something():
        site, link = pick.choice(GSCALE.sites), pick.choice(GSCALE.links)
        ends = {"a": link.source, "b": link.target}
        kind = pick.choice(
            ["link down", "black hole", "loss", "agent", "switch", "controller", "groups deleted"]
        )
        faults[kind] += 1
        if kind == "groups deleted":
            ofctl("del-groups", site)
        elif kind in ("agent", "switch", "controller"):
            lab.ask("kill", part=kind, site=site)
            return lambda: lab.ask("start", part=kind, site=site)
        else:
            lab.ask(
                "link",
                **ends,
                **{"link down": {"up": False}, "black hole": {"loss": 1}, "loss": {"loss": 0.2}}[kind],
            )
            return lambda: lab.ask("link", **ends, up=True)
        return lambda: None

    began, next_fault = time.monotonic(), 0.0
    while len(transfers) < 200 or faults.total() < 60 or undo:
        now = time.monotonic() - began
        for due, mend in [entry for entry in undo if entry[0] <= now]:
            mend()
            undo.remove((due, mend))
        if now >= next_fault and (len(transfers) < 200 or faults.total() < 60):
            undo.append((now + pick.uniform(1, 6), break_something()))
            next_fault = now + pick.uniform(0.5, 2.5)
        if len(transfers) < min(200, now * 2.2):
            source, *receivers = pick.sample(GSCALE.sites, pick.randint(2, 7))
            name = f"file{len(transfers)}-{pick.getrandbits(32):x}"
            (blueprint.root(source) / name).write_bytes(os.urandom(int(pick.expovariate(1 / 800_000))))
            with contextlib.suppress(Unreachable):
                transfers[client.submit(TransferRequest(source, receivers, name)).id] = (
                    source,
                    receivers,
                    name,
                )
        time.sleep(0.05)
    until(lambda: all(transfer.state in ENDED for transfer in client.transfers()))
    took, known = time.monotonic() - began, {transfer.id: transfer for transfer in client.transfers()}
    wrong = sum(
        not (copy := blueprint.root(site) / name).exists()
        or not filecmp.cmp(blueprint.root(source) / name, copy, False)
        for key, (source, _, name) in transfers.items()
        if key in known
        for site in [receiver.site for receiver in known[key].receivers if receiver.state == "done"]
    )
    time.sleep(2)
    left = sum(
        ofctl(f"dump-{table}", site).count("\n ") for site in GSCALE.sites for table in ("groups", "flows")
    )
    print(f"{len(transfers)} transfers under {faults.total()} faults, in {took:.0f} s: {dict(faults)}")
    print(f"ended as {dict(Counter(known[key].state for key in transfers if key in known))}")
    print(f"lost {len(transfers.keys() - known)}, wrong copies {wrong}, entries left {left}")
    for transfer in known.values():
        if transfer.state != "done":
            print(f"  {transfer.id}: {transfer.reason}")
    crashes = [log.name for log in Path(blueprint.folder, "logs").iterdir() if "Traceback" in log.read_text()]
    if wrong or left or crashes or transfers.keys() - known:
        raise SystemExit(f"failed; logs with a traceback: {crashes}")


def main():
    parts = {part.__name__: part for part in (rates, small, failover, chaos)}
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them, if none is named")
    parser.add_argument("--scheme", default="quickcast")
    parser.add_argument("--dir", type=Path, help="keep each lab's files and logs under this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in arguments.parts or parts:
        folder = arguments.dir and arguments.dir / name
        with running_lab("gscale", LINK_RATE, folder, scheme=arguments.scheme) as blueprint:
            parts[name](Client(blueprint.url), blueprint, random.Random(arguments.seed))


if __name__ == "__main__":
    main()
