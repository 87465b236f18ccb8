"""A pair of controllers on the real GScale lab. Needs root.

    sudo .venv/bin/python benchmarks/takeover.py times [--count 5]
    sudo .venv/bin/python benchmarks/takeover.py endurance [--count 100] [--dir FOLDER]

`times` signals the active controller and cuts a link in the same moment. It times the first POST, the return of
data to the receiver behind that link, and the longest gap in another stream, by the hosts' own counters.
`endurance` has the pair take over again and again while files are copied, and then checks every answer given.
Half of the files have deadlines. One more promise holds most of a host's uplink, so a rival must always be refused.
"""

import contextlib
import ctypes
import itertools
import os
import random
import statistics
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from chaos import GSCALE, judge
from lab_runs import parser_for, received_by, running_lab, until

from quickcast_app.api.schemas import SiteChange, TransferRequest
from quickcast_app.cli.output import print_table
from quickcast_app.client import Client, InputError, QuickCastError
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.launch import await_controller
from quickcast_app.mininet_scripts.postgres import ADDRESSES

CLONE_NEWNET = 0x40000000
FLOWING_BYTES, PACKET_BYTES = 15_000, 1000
DATABASE_CRASH_SHARE = 0.2
FILE_DEADLINE = 90.0
PROMISING, UPLINK, PROMISED_SHARE, PROMISED_SECONDS = "dc11", 2e6, 0.6, 6 * 3600


def active():
    """Its place among the two, and its process id in the lab."""
    found = [(at, it["pid"]) for at, it in enumerate(Lab().status()["controllers"]) if it["active"]]
    return found[0] if found else None


def signal(pid, name):
    subprocess.run([*Lab().entering(None), "sh", "-c", f"kill -{name} {pid}"], check=True)


def arcs_of(transfer):
    return {frozenset(arc) for each in transfer.partitions for stream in each.streams for arc in stream.tree}


def longest_gap(counter, over):
    longest, count, grew = 0.0, counter(), time.monotonic()
    while not over.wait(0.005):
        longest = max(longest, time.monotonic() - grew)
        if (now := counter()) >= count + PACKET_BYTES:
            count, grew = now, time.monotonic()
    return longest


def time_one(blueprint, name):
    client, over = blueprint.client(), threading.Event()
    healthy, broken = (
        client.submit(TransferRequest(source, [receiver], size=10**12))
        for source, receiver in (("dc11", "dc12"), ("dc1", "dc5"))
    )
    until(lambda: all(client.transfer(it.id).receivers[0].delivered > 10**6 for it in (healthy, broken)))
    a, b = link = min(arcs_of(client.transfer(broken.id)) - arcs_of(client.transfer(healthy.id)), key=sorted)
    (place, pid), behind = active(), received_by("dc5")
    standby = client.each[1 - place]
    user = Client(f"{blueprint.urls[place]},{standby.url}")  # the worst case: it tries the dead one first

    def post():
        extra = user.submit(TransferRequest("dc7", ["dc8"], size=1000))
        return time.monotonic() - began, extra

    with ThreadPoolExecutor() as pool:
        gap = pool.submit(longest_gap, received_by("dc12"), over)
        began = time.monotonic()
        signal(pid, name)
        Lab().ask("link", a=a, b=b, up=False)
        posted = pool.submit(post)
        until(lambda: (arcs := arcs_of(standby.transfer(broken.id))) and link not in arcs)
        before = behind()
        while behind() < before + FLOWING_BYTES:
            time.sleep(0.005)
        replanned = time.monotonic() - began
        standby.wait(posted.result()[1].id)
        if name == "STOP":
            signal(pid, "CONT")
        time.sleep(3)  # in which the one that wakes could do harm
        over.set()
    Lab().ask("link", a=a, b=b, up=True)
    Lab().ask("start", part="controller", site=None)
    await_controller()
    for transfer in (healthy, broken):
        client.cancel(transfer.id)
    until(lambda: not client.health().links_down)
    return posted.result()[0], replanned, gap.result()


def times(blueprint, count, _):
    rows = []
    for name in ("KILL", "STOP"):
        columns = zip(*[time_one(blueprint, name) for _ in range(count)], strict=True)
        rows.append(
            [f"SIG{name}", *(f"{statistics.median(it):.2f} s, worst {max(it):.2f}" for it in columns)]
        )
    print_table(["", "a POST is answered", "data flows round the link", "longest gap elsewhere"], rows)


def insisting(request, *arguments):
    """As a careful user does: the same request, until it is answered."""
    while True:
        try:
            return request(*arguments)
        except InputError:
            raise
        except QuickCastError:
            time.sleep(0.2)


class Load:
    def __init__(self, blueprint, seed):
        self.sent, self.priorities, self.promises = {}, [], Counter()
        self.over = threading.Event()
        self._blueprint, self._seed = blueprint, seed

    def send_files(self, user):
        client, pick = self._blueprint.client(), random.Random(f"{self._seed} {user}")
        sites = [site for site in GSCALE.sites if site != PROMISING]
        for number in itertools.count():
            if self.over.wait(pick.expovariate(0.7)):
                return
            source, *receivers = pick.sample(sites, pick.randint(2, 5))
            name = f"file-{user}-{number}"
            (self._blueprint.root(source) / name).write_bytes(os.urandom(int(pick.expovariate(1 / 500_000))))
            request = TransferRequest(source, receivers, name, f"copy-{name}", label=name)
            request.deadline = time.time() + FILE_DEADLINE if number % 2 else None
            self.sent[insisting(client.submit, request, name).id] = request

    def watch_promise(self, request, promised):
        """Two of these do not fit. A refusal counts only if it is for want of room, and so names a later time."""
        client = self._blueprint.client()
        while not self.over.wait(0.3):
            shown = insisting(client.transfer, promised.id)
            with contextlib.suppress(QuickCastError):  # as while the agents are connecting
                rival = client.plan(request)
                self.promises["rival admitted"] += bool(rival.admitted)
                self.promises["rival refused"] += bool(rival.earliest)
            self.promises["forgotten"] += (shown.admitted, shown.deadline) != (True, request.deadline)
            self.promises["at risk"] += shown.at_risk
        insisting(client.cancel, promised.id)
        until(lambda: client.plan(request).admitted, 30)  # or the refusals would have shown nothing

    def change_priorities(self):
        """Each that was acknowledged must stand until the next."""
        client = self._blueprint.client()
        lasting = insisting(
            client.submit, TransferRequest("dc1", ["dc9"], size=10**12, max_rate=1e6), "lasting"
        )
        while not self.over.is_set():
            given = insisting(client.set_priority, lasting.id, 2 + len(self.priorities) % 500).priority
            self.over.wait(0.5)
            self.priorities.append(insisting(client.transfer, lasting.id).priority == given)
        return insisting(client.cancel, lasting.id)


@contextlib.contextmanager
def fault(kind, place, pid):
    if kind == "cut":
        port = Lab().blueprint().standby.database_port
        chain = f"type filter hook output priority 0; ip daddr {ADDRESSES[place]} tcp dport {port} drop;"
        subprocess.run(["nft", f"table ip cut {{ chain out {{ {chain} }}; }}"], check=True)
        yield
        subprocess.run(["nft", "delete table ip cut"], check=True)
    else:
        signal(pid, kind)
        yield
        if kind == "STOP":
            signal(pid, "CONT")
        Lab().ask("start", part="controller", site=None)


def endurance(blueprint, count, seed):
    pick, load, faults = random.Random(seed), Load(blueprint, seed), Counter()
    client, began = blueprint.client(), time.monotonic()
    size = int(PROMISED_SHARE * PROMISED_SECONDS * UPLINK / 8)
    request = TransferRequest(PROMISING, ["dc12"], size=size, deadline=time.time() + PROMISED_SECONDS)
    client.change_site(PROMISING, SiteChange(uplink=UPLINK))
    promised = client.submit(request)
    with ThreadPoolExecutor() as pool:
        users = [
            pool.submit(load.watch_promise, request, promised),
            *(pool.submit(load.send_files, user) for user in range(2)),
            pool.submit(load.change_priorities),
        ]
        try:
            for _ in range(count):
                kind, (place, pid) = pick.choice(["KILL", "STOP", "cut"]), until(active)
                with fault(kind, place, pid):
                    if pick.random() < DATABASE_CRASH_SHARE:
                        time.sleep(pick.uniform(0, 0.5))
                        for action in ("kill", "start"):
                            Lab().ask(action, part="database", site=None)
                        faults["crashes of PostgreSQL"] += 1
                    until(lambda other=client.each[1 - place]: other.health().role == "active")
                    time.sleep(pick.uniform(0, 1))
                faults[kind] += 1
                insisting(await_controller)
        finally:
            load.over.set()
        *_, lasting = (user.result() for user in users)
    print(
        f"{len(load.sent)} transfers under {count} takeovers, in {time.monotonic() - began:.0f} s: {dict(faults)}"
    )
    doubled = {it.id for it in client.transfers()} - {*load.sent, lasting.id, promised.id}
    undone = load.priorities.count(False)
    print(f"doubled {len(doubled)}, changes undone {undone} of {len(load.priorities)}", flush=True)
    print(f"the lasting promise, each time that it was looked at: {dict(load.promises)}", flush=True)
    judge(client, blueprint, load.sent, ignored={lasting.id, promised.id})
    due = [(client.transfer(name), it.deadline) for name, it in load.sent.items() if it.deadline]
    kept = sum((it.admitted, it.deadline, it.deadline_met) == (True, asked, True) for it, asked in due)
    print(f"deadlines admitted, remembered and met: {kept} of {len(due)}")
    broken = (
        load.promises["forgotten"] or load.promises["rival admitted"] or not load.promises["rival refused"]
    )
    if doubled or undone or broken or kept < len(due):
        raise SystemExit("failed")


def main():
    parser = parser_for(__doc__)
    parser.add_argument("part", choices=["times", "endurance"])
    parser.add_argument("--count", type=int)
    parser.add_argument("--dir", type=Path, help="keep the lab's files and logs in this folder")
    arguments = parser.parse_args()
    # A network namespace of its own, so that its firewall's rules touch nothing else.
    if ctypes.CDLL(None).unshare(CLONE_NEWNET):
        raise SystemExit("this needs root")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    part, count = (times, 5) if arguments.part == "times" else (endurance, 100)
    with running_lab("gscale", 10e6, arguments.dir, standby=True) as blueprint:
        part(blueprint, arguments.count or count, arguments.seed)


if __name__ == "__main__":
    main()
