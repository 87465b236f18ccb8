"""The agent under loss beside UFTP, its pacing and its memory. Needs root, and Debian's uftp.

    sudo .venv/bin/python benchmarks/data_plane.py [loss] [pacing] [memory] [sender-limited]

Both programs encrypt, and both are timed from the request until the sender's side knows that all copies are
whole. QuickCast's time includes hashing at both ends and fsync. UFTP does neither.
"""

import argparse
import itertools
import os
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from switchless import Switchless
from testbed import Testbed, memory_of, processor_seconds
from uftp_peer import TIMERS, Uftp

from quickcast_app.cli.output import print_table
from quickcast_app.text.units import format_rate, format_size


def measured(testbed, copy, *arguments):
    """The seconds that a copy of `file` took, and the bytes sent over its size."""
    before = testbed.sender.bytes_sent()
    if (seconds := copy("file", *arguments)) is None:
        return float("inf"), float("nan")
    sent = testbed.sender.bytes_sent() - before
    testbed.check_and_remove_copies("file")
    return seconds, sent / (testbed.sender.root / "file").stat().st_size


def contest(testbed, rate, timers, runs):
    """Finds UFTP's best settings, then runs the two in turn. Returns each one's median run, and those settings."""

    def uftp(settings):
        with Uftp(testbed) as peer:
            return measured(testbed, peer.copy, *settings)

    best = min(itertools.product([rate, rate * 1.1], timers), key=uftp)
    ours, theirs = [], []
    for _ in range(runs):
        with Switchless(testbed, rate) as quickcast:
            ours.append(measured(testbed, quickcast.copy))
        theirs.append(uftp(best))
    settings = f"-R {round(best[0] / 1000)} -r {best[1]}"
    return statistics.median_low(ours), statistics.median_low(theirs), settings


def loss(folder):
    size, rate, rows = 30 * 10**6, 50e6, []
    with Testbed(folder, receivers=10) as testbed:
        testbed.make_file("file", size)
        testbed.without_segmentation_offload()
        testbed.shape(rate, queue_bytes=300_000)
        for round_trip, timers in ((0, TIMERS), (0.15, (*TIMERS, "0.15:0.15:1"))):
            if round_trip:
                testbed.delay(round_trip)
            lossless = None
            for share in (0, 0.01, 0.05, 0.2):
                testbed.lose(share)
                ours, theirs, settings = contest(testbed, rate, timers, runs=3)
                lossless = lossless or (ours[1], theirs[1])
                times = [f"{ours[0]:.2f} s", f"{theirs[0]:.2f} s", f"{theirs[0] / ours[0]:.2f}"]
                sent = [f"{ours[1] / lossless[0]:.3f}", f"{theirs[1] / lossless[1]:.3f}", f"{ours[1]:.3f}"]
                rows.append([f"{round_trip * 1000:g} ms", f"{share:.0%}", *times, *sent, settings])
                print(*rows[-1], sep="  ", file=sys.stderr)  # the whole table takes long
    print(f"\n{format_size(size)} to 10 receivers at {format_rate(rate)}, each losing packets independently")
    columns = ["QuickCast", "UFTP", "ratio", "sent/lossless", "UFTP's", "sent/size", "UFTP's settings"]
    print_table(["round trip", "loss", *columns], rows)


def pacing(folder):
    rows = []
    with Testbed(folder, receivers=1) as testbed, Switchless(testbed) as quickcast:
        testbed.without_segmentation_offload()
        for rate in (1e6, 2e6, 10e6, 20e6, 100e6, 500e6, 2e9):
            if lab_rate := rate <= 20e6:
                testbed.shape(rate / 0.97, queue_bytes=30_000)  # as a lab's link, with its share kept free
            transfer = quickcast.submit(size=10**13, max_rate=rate)
            quickcast.run_for(1)
            before, began = testbed.sender.bytes_sent(), time.monotonic()
            quickcast.run_for(5)
            actual = (testbed.sender.bytes_sent() - before) * 8 / (time.monotonic() - began)
            quickcast.cancel(transfer)
            drops = ""
            if lab_rate:
                drops = (
                    testbed.sender.run("tc", "-s", "qdisc", "show", "dev", "eth0")
                    .split("dropped ")[1]
                    .split(",")[0]
                )
                testbed.sender.run("tc", "qdisc", "del", "dev", "eth0", "root")
            rows.append([format_rate(rate), f"{actual / rate - 1:+.2%}", drops])
    print("\nThe rate on the wire over 5 s")
    print_table(["allotted", "error", "drops in a 30 kB queue"], rows)


def memory(folder):
    with Testbed(folder, receivers=1) as testbed, Switchless(testbed) as quickcast:
        agents = quickcast.agents
        rows = [["idle", *(memory_of(agent, "VmRSS") for agent in agents)]]
        testbed.make_file("file", 10**10)
        seconds = measured(testbed, quickcast.copy)[0]
        rows.append(
            [f"peak for 10 GB, at {format_rate(8e10 / seconds)}", *(memory_of(a, "VmHWM") for a in agents)]
        )
        quickcast.run_for(2)
        before = list(map(processor_seconds, agents))
        quickcast.run_for(10)
        rows.append(["idle again", *(memory_of(agent, "VmRSS") for agent in agents)])
        used = [
            f"{(processor_seconds(agent) - earlier) * 1000:.1f} ms"
            for agent, earlier in zip(agents, before, strict=True)
        ]
        rows.append(["processor time in 10 idle seconds", *used])
    print("\nResident memory")
    print_table(["", "sender", "receiver"], rows)


def sender_limited(folder):
    rows = []
    with Testbed(folder, receivers=10) as testbed:
        testbed.make_file("file", 10**7)
        for scheme in ("quickcast", "quickcast-np", "quickcast-two"):
            with Switchless(testbed, 20e6, scheme) as quickcast:
                seconds, sent = measured(testbed, quickcast.copy)
            rows.append([scheme, f"{seconds:.2f} s", f"{sent:.3f}"])
    print("\n10 MB to 10 receivers, from an agent with --max-send-rate 20M")
    print_table(["scheme", "time", "sent/size"], rows)


def main():
    parts = {part.__name__.replace("_", "-"): part for part in (loss, pacing, memory, sender_limited)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them, if none is named")
    parser.add_argument(
        "--dir", help="where the files go; `memory` needs 20 GB (default: the temporary folder)"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    if os.geteuid() != 0 or not shutil.which("uftp"):
        parser.error("run this as root, after: apt-get install uftp")
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
