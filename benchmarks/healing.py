"""How soon a transfer regains its rate after a fault, on the real lab. Needs root, and fails beyond 15 s.

sudo .venv/bin/python benchmarks/healing.py [--network fan|gscale] [--scheme S] [--fault NAME]

A receiver's rate is the new bytes that it gains, so what it is sent again for another's sake does not count.
"""

import os
import random
import re
import tempfile
import time
import urllib.request
from pathlib import Path

from lab_runs import parser_for, running_lab, until

from quickcast_app.api.schemas import ENDED, LinkChange, TransferRequest
from quickcast_app.client import Client
from quickcast_app.mininet_scripts.handle import Lab

LIMIT, SHARE = 15.0, 0.9
WINDOW = 3.0  # progress is reported each half second, so a shorter one would be noisy
MOST_REPLANS_IN_A_FLAP = 3
# Four receivers behind one link, and a slower way round it.
FAN = "source,target,capacity\na,hub,10M\na,side,4M\nside,hub,4M\n" + "".join(
    f"hub,{it},10M\n" for it in "bcde"
)
TEN = ["dc12", "dc9", "dc7", "dc2", "dc3", "dc4", "dc5", "dc6", "dc8", "dc10"]
NETWORKS = {"fan": ("a", list("bcde")), "gscale": ("dc1", TEN)}


def restart(hosts, away=0.0):
    for host in hosts:
        Lab().ask("kill", part="agent", site=host)
    time.sleep(away)
    for host in hosts:
        Lab().ask("start", part="agent", site=host)


def one_by_one(client, transfer):
    for host in hosts_of(transfer)[:3]:
        restart([host], away=6)


def drain(client, transfer):
    for a, b in tree_of(transfer)[:2]:
        client.change_link(LinkChange(a, b, drained=True))
        time.sleep(0.5)
        client.change_link(LinkChange(a, b, drained=False))


def lose(client, transfer):
    links = [link for link in tree_of(transfer) if link[1] in hosts_of(transfer)[:3]]
    for a, b in links:
        Lab().ask("link", a=a, b=b, loss=0.5)
    time.sleep(6)
    for a, b in links:
        Lab().ask("link", a=a, b=b, loss=0)


def flap(client, transfer):
    a, b = tree_of(transfer)[0]
    for up in (False, True) * 15:
        Lab().ask("link", a=a, b=b, up=up)
        time.sleep(1)


FAULTS = {
    "restart one": lambda client, transfer: restart(hosts_of(transfer)[:1]),
    "restart three": lambda client, transfer: restart(hosts_of(transfer)[:3]),
    "three away in turn": one_by_one,
    "restart the source": lambda client, transfer: restart([transfer.source]),
    "drain": drain,
    "loss": lose,
    "flap": flap,
}


def hosts_of(transfer):
    return [receiver.site for receiver in transfer.receivers]


def tree_of(transfer):
    return [link for partition in transfer.partitions for link in partition.streams[0].tree]


def plan_changes(client):
    with urllib.request.urlopen(f"{client.url}/metrics") as reply:
        counts = re.findall(r"^quickcast_(?:replans|plans_improved)_total (.*)", reply.read().decode(), re.M)
    return int(sum(map(float, counts)))


def rates(client, transfer):
    """Again and again: when a window began, and each receiver's rate over it."""
    samples = []
    while True:
        delivered = [receiver.delivered for receiver in client.transfer(transfer.id).receivers]
        if not samples or delivered != samples[-1][1]:
            samples.append((now := time.monotonic(), delivered))
            for then, before in [sample for sample in samples[1:] if now - sample[0] >= WINDOW][-1:]:
                yield then, [(new - old) / (now - then) for new, old in zip(delivered, before, strict=True)]
        elif time.monotonic() - samples[-1][0] > 3 * LIMIT:
            raise SystemExit(f"transfer {transfer.id} has stopped")
        time.sleep(0.02)


def heal(client, request, fault):
    """The seconds from the fault's end until the rates are back, and how often the plan changed."""
    transfer = client.submit(request)
    transfer = until(lambda: (now := client.transfer(transfer.id)).receivers[0].delivered > 10**6 and now)
    (_, earlier), changes = next(rates(client, transfer)), plan_changes(client)
    fault(client, transfer)
    ended = time.monotonic()
    for began, now in rates(client, transfer):
        if began - ended > 3 * LIMIT or all(new > SHARE * old for new, old in zip(now, earlier, strict=True)):
            break
    changes = plan_changes(client) - changes
    client.cancel(transfer.id)
    return began - ended, changes


def undisturbed(client, source, receivers, pick):
    """How often plans change while 30 transfers come and go with no fault."""
    changes, hosts = plan_changes(client), [source, *receivers]
    for _ in range(30):
        sender, *others = pick.sample(hosts, pick.randint(2, len(hosts)))
        client.submit(TransferRequest(sender, others, size=int(pick.expovariate(1e-6))))
        time.sleep(pick.expovariate(3))
    until(lambda: all(transfer.state in ENDED for transfer in client.transfers()))
    return plan_changes(client) - changes


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--network", action="append", choices=NETWORKS)
    parser.add_argument("--fault", action="append", choices=FAULTS)
    parser.add_argument("--scheme", default="quickcast")
    parser.add_argument("--dir", type=Path, help="keep each lab's files and logs under this folder")
    arguments, missed = parser.parse_args(), []
    for name in arguments.network or NETWORKS:
        (source, receivers), folder = NETWORKS[name], arguments.dir and arguments.dir / name
        with tempfile.NamedTemporaryFile("w", suffix=".csv") as fan:
            print(FAN, file=fan, flush=True)
            with running_lab(
                fan.name if name == "fan" else name, 10e6, folder, delay=0, scheme=arguments.scheme
            ) as lab:
                client = Client(lab.url)
                (lab.root(source) / "file").write_bytes(os.urandom(300 * 10**6))
                changes = undisturbed(client, source, receivers, random.Random(arguments.seed))
                print(f"{name}, no fault: {changes} changes of plan", flush=True)
                if changes:
                    missed.append(f"no fault on {name}")
                for fault in arguments.fault or FAULTS:
                    seconds, changes = heal(
                        client, TransferRequest(source, receivers, "file", fault), FAULTS[fault]
                    )
                    print(
                        f"{name}, {fault}: back after {seconds:.1f} s, {changes} changes of plan", flush=True
                    )
                    if seconds > LIMIT or (fault == "flap" and changes > MOST_REPLANS_IN_A_FLAP):
                        missed.append(f"{fault} on {name}")
    if missed:
        raise SystemExit(f"missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
