"""Files are copied all over the real GScale lab while random parts of it break. Needs root.

sudo .venv/bin/python benchmarks/chaos.py [--faults 1000] [--seed N] [--scheme S] [--dir FOLDER]
"""

import contextlib
import filecmp
import os
import random
import time
from collections import Counter
from pathlib import Path

from lab_runs import ofctl, parser_for, running_lab, until

from quickcast_app.api.schemas import ENDED, LinkChange, TransferRequest
from quickcast_app.client import Client, Unreachable
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.network.load import load_topology

GSCALE = load_topology("gscale")
LINK_FAULTS = {"link down": {"up": False}, "black hole": {"loss": 1}, "loss": {"loss": 0.2}}
KINDS = [*LINK_FAULTS, "agent", "switch", "controller", "groups deleted", "drain"]
TRANSFERS_PER_FAULT, REWRITTEN_SHARE = 1.5, 0.1


def break_something(kind, client, pick):
    """Returns what mends it."""
    lab, site, link = Lab(), pick.choice(GSCALE.sites), pick.choice(GSCALE.links)
    if kind in LINK_FAULTS:
        lab.ask("link", a=link.source, b=link.target, **LINK_FAULTS[kind])
        return lambda: lab.ask("link", a=link.source, b=link.target, up=True)
    if kind == "drain":
        client.change_link(LinkChange(link.source, link.target, drained=True))
        return lambda: client.change_link(LinkChange(link.source, link.target, drained=False))
    if kind == "groups deleted":
        ofctl("del-groups", site)
        return lambda: None
    if kind == "controller":
        client.health()  # one that is dead already would be no fault
    lab.ask("kill", part=kind, site=site)
    return lambda: lab.ask("start", part=kind, site=site)


def send_something(client, blueprint, pick, sent):
    """Some go to the path of a recent transfer, and then the later one must win."""
    source, *receivers = pick.sample(GSCALE.sites, pick.randint(2, 7))
    name = f"file{len(sent)}-{pick.getrandbits(32):x}"
    recent = [request.dest for request in list(sent.values())[-5:]]
    dest = pick.choice(recent) if recent and pick.random() < REWRITTEN_SHARE else f"copy-{name}"
    request = TransferRequest(source, receivers, name, dest)
    client.health()
    (blueprint.root(source) / name).write_bytes(os.urandom(int(pick.expovariate(1 / 800_000))))
    sent[client.submit(request).id] = request


def run(client, blueprint, pick, count):
    faults, mends, sent, next_fault = Counter(), [], {}, 0.0
    while faults.total() < count or mends:
        now = time.monotonic()
        # With the controller dead, a request is simply made again later.
        for entry in [entry for entry in mends if entry[0] <= now]:
            with contextlib.suppress(Unreachable):
                entry[1]()
                mends.remove(entry)
        with contextlib.suppress(Unreachable):
            if now >= next_fault and faults.total() < count:
                kind = pick.choice(KINDS)
                mends.append((now + pick.uniform(1, 6), break_something(kind, client, pick)))
                faults[kind] += 1
                next_fault = now + pick.uniform(0.5, 1.5)
            if len(sent) < TRANSFERS_PER_FAULT * faults.total():
                send_something(client, blueprint, pick, sent)
        time.sleep(0.05)
    return faults, sent


def judge(client, blueprint, sent, ignored=()):
    until(lambda: all(transfer.state in ENDED for transfer in client.transfers()), timeout=900)
    known = {transfer.id: transfer for transfer in client.transfers() if transfer.id not in ignored}
    expected = {
        blueprint.root(site) / request.dest: blueprint.root(request.source) / request.path
        for request in sent.values()
        for site in request.receivers
    }
    wrong = [
        copy for copy, file in expected.items() if not (copy.exists() and filecmp.cmp(file, copy, False))
    ]
    time.sleep(3)
    tables = (ofctl(f"dump-{table}", site) for site in GSCALE.sites for table in ("groups", "flows"))
    left, lost = sum(table.count("\n ") for table in tables), sent.keys() - known
    unfinished = [transfer for transfer in known.values() if transfer.state != "done"]
    crashes = [log.name for log in Path(blueprint.folder, "logs").iterdir() if "Traceback" in log.read_text()]
    print(f"ended as {dict(Counter(transfer.state for transfer in known.values()))}")
    print(f"lost {len(lost)}, wrong or missing copies {len(wrong)} of {len(expected)}, entries left {left}")
    for transfer in unfinished:
        print(f"  {transfer.id}: {transfer.reason}")
    if wrong or left or lost or unfinished or crashes:
        raise SystemExit(f"failed; wrong: {wrong[:5]}; logs with a traceback: {crashes}")


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--scheme", default="quickcast")
    parser.add_argument("--dir", type=Path, help="keep the lab's files and logs in this folder")
    arguments = parser.parse_args()
    with running_lab("gscale", 10e6, arguments.dir, delay=0, scheme=arguments.scheme) as blueprint:
        client, began = Client(blueprint.url), time.monotonic()
        faults, sent = run(client, blueprint, random.Random(arguments.seed), arguments.faults)
        took = time.monotonic() - began
        print(
            f"{len(sent)} transfers under {faults.total()} faults, in {took:.0f} s: {dict(faults)}",
            flush=True,
        )
        judge(client, blueprint, sent)


if __name__ == "__main__":
    main()
