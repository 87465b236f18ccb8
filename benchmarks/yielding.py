"""A transfer beside other traffic, on the real lab. Needs root, and fails if a target is missed.

sudo .venv/bin/python benchmarks/yielding.py [udp] [tcp] [empty] [--delay D]

The transfer goes from dc1 to ten sites of GScale, whose links have 10 Mbit/s. The other traffic crosses the
link from dc1 to dc3, as its tree does. The transfer's rate is what reaches the host behind that link.
"""

import statistics
import time

from lab import LINK_RATE, TEN
from lab_runs import add_delay_option, parser_for, received_by, running_lab, until

from quickcast_app.client import Client, TransferRequest
from quickcast_app.mininet_scripts.handle import Lab

A, B = "dc1", "dc3"
UDP_SHARE, SETTLING, RECOVERY = 0.4, 3.0, 10.0
MOST_LOSS, LEAST_SHARE, MOST_COST = 0.01, 0.8, 0.01


def traffic(protocol, **change):
    flows = Lab().ask("traffic", **({"a": A, "b": B, "protocol": protocol} | change if change else {}))
    return next(flow for flow in flows if flow["protocol"] == protocol)


def start_transfer(client):
    """Gives its id, and a counter of the bytes at a receiver that is behind the link and gets nothing else."""
    transfer = client.submit(TransferRequest(A, TEN, size=10**10))
    running = until(lambda: (now := client.transfer(transfer.id)).receivers[0].delivered > 2e6 and now)
    (tree,) = (it.streams[0].tree for it in running.partitions if (A, B) in it.streams[0].tree)
    return transfer.id, received_by(next(head for tail, head in tree if tail == B and head in TEN))


def rates(seconds, *counters):
    before, began = [counter() for counter in counters], time.monotonic()
    time.sleep(seconds)
    return [8 * (it() - old) / (time.monotonic() - began) for it, old in zip(counters, before, strict=True)]


def udp(delay):
    with running_lab("gscale", LINK_RATE, delay=delay, unicast=True) as lab:
        _, ours = start_transfer(Client(lab.url))
        (alone,), met = rates(5, ours), True
        for _ in range(3):
            traffic("udp", rate=UDP_SHARE * LINK_RATE)
            time.sleep(SETTLING)
            before, (beside,), after = traffic("udp"), rates(20, ours), traffic("udp")
            lost, sent = (after[name] - before[name] for name in ("lost_packets", "sent_packets"))
            traffic("udp", rate=0)
            ended = time.monotonic()
            until(lambda: rates(1, ours)[0] > 0.98 * alone, timeout=60)
            back, share = time.monotonic() - ended, beside / ((1 - UDP_SHARE) * LINK_RATE)
            print(
                f"UDP at {UDP_SHARE:.0%} lost {lost / sent:.2%} from {SETTLING:g} s on. The transfer took {share:.0%} "
                f"of the rest, and was at its full rate {back:.1f} s after the end",
                flush=True,
            )
            met &= lost / sent < MOST_LOSS and share >= LEAST_SHARE and back <= RECOVERY
            time.sleep(3)
        return met


def tcp(delay):
    """The flow's whole 30 s count, with its start."""

    def flow(*counters):
        traffic("tcp", rate=None)
        measured = rates(30, lambda: traffic("tcp")["received_bytes"], *counters)
        traffic("tcp", rate=0)
        until(lambda: traffic("tcp")["state"] == "stopped")
        return measured

    with running_lab("gscale", LINK_RATE, delay=delay, unicast=True) as lab:
        (alone,), met = flow(), True
        time.sleep(RECOVERY)  # or the tree would go round the link that was just busy
        _, ours = start_transfer(Client(lab.url))
        for _ in range(3):
            beside, left = flow(ours)
            print(
                f"TCP got {beside / alone:.0%} of the {alone / 1e6:.2f} Mbit/s that it gets alone, "
                f"and the transfer {left / LINK_RATE:.0%} of the link",
                flush=True,
            )
            met &= beside >= LEAST_SHARE * alone
            time.sleep(RECOVERY)
        return met


def empty(delay):
    """Three transfers overlap, so that rates change and one's feedback shares links with another's data."""
    means = {}
    for yielding in (False, True):
        with running_lab("gscale", LINK_RATE, delay=delay, yielding=yielding) as lab:
            client, times = Client(lab.url), []
            for _ in range(3):
                transfers = [
                    client.submit(TransferRequest(source, [it for it in TEN if it != source], size=int(size)))
                    for source, size in (("dc1", 12e6), ("dc11", 8e6), ("dc6", 4e6))
                ]
                ended = [list(client.watch(transfer.id))[-1] for transfer in transfers]
                times += [transfer.finished - transfer.submitted for transfer in ended]
            means[yielding] = statistics.mean(times)
    cost = means[True] / means[False] - 1
    print(
        f"On an empty network: {means[True]:.2f} s with yielding, {means[False]:.2f} s without ({cost:+.2%})"
    )
    return cost < MOST_COST


def main():
    parts = {part.__name__: part for part in (udp, tcp, empty)}
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them, if none is named")
    add_delay_option(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    if missed := [name for name in arguments.parts or parts if not parts[name](arguments.delay)]:
        raise SystemExit(f"missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
