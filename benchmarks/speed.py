"""A new 1 GB file over a bare veth pair: QuickCast beside socat with TLS, UFTP and the first release. Needs root.

    sudo .venv/bin/python benchmarks/speed.py [copy] [fan-out] [floor] [--runs 5]

Each is timed from the request until the copy is whole, in turns, and the median run is shown. QuickCast hashes at
both ends and flushes. socat flushes and does not hash. UFTP does neither. All three encrypt.
"""

import argparse
import itertools
import os
import shutil
import socket
import statistics
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import socat_peer
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from released import COMMIT, unpack_release
from switchless import Switchless
from testbed import Testbed, processor_seconds
from uftp_peer import TIMERS, Uftp

from quickcast_app.agent.threads import MOST_WORKERS, new_crew
from quickcast_app.cli.output import print_table
from quickcast_app.text.units import format_rate
from quickcast_app.transport.wire import Sealer

SIZE = 10**9


def by_quickcast(testbed, send_limit=None, **environment):
    with Switchless(testbed, send_limit, environment=environment) as quickcast:
        before = list(map(processor_seconds, quickcast.agents))
        seconds = quickcast.copy("file")
        return seconds, [
            processor_seconds(it) - was for it, was in zip(quickcast.agents, before, strict=True)
        ]


def by_uftp(testbed, settings):
    with Uftp(testbed) as peer:
        return peer.copy("file", *settings) or float("inf"), []


def checked(testbed, send):
    seconds, used = send()
    if seconds < float("inf"):
        testbed.check_and_remove_copies("file")
    return seconds, used


def copy(folder, runs):
    rows, release = [], unpack_release(folder)
    with Testbed(folder, receivers=1) as testbed:
        testbed.make_file("file", SIZE)
        ours, run = partial(by_quickcast, testbed), partial(checked, testbed)
        settings = itertools.product([None, 2e9], TIMERS)
        everyone = {
            "QuickCast": ours,
            "socat": min(
                (partial(socat_peer.copy, testbed, "file", it) for it in socat_peer.BLOCKS), key=run
            ),
            "UFTP": min((partial(by_uftp, testbed, it) for it in settings), key=run),
            "QuickCast, portable path": partial(ours, QUICKCAST_PACKET_PATH="portable"),
            COMMIT: partial(ours, PYTHONPATH=release),
        }
        for case, prepare, names in (
            ("offload on", lambda: None, everyone),
            ("offload on, MTU 9000", partial(testbed.set_mtu, 9000), ["QuickCast", "socat"]),
            ("offload off", testbed.without_segmentation_offload, everyone),
        ):
            testbed.set_mtu(1500)
            prepare()
            turns = [{name: run(everyone[name]) for name in names} for _ in range(runs)]
            medians = {name: statistics.median_low(turn[name] for turn in turns) for name in names}
            for name, (seconds, used) in medians.items():
                costs = [f"{each:.2f}" for each in used] or ["", ""]
                rows.append(
                    [
                        case,
                        name,
                        format_rate(8 * SIZE / seconds),
                        f"{seconds / medians['QuickCast'][0]:.2f}",
                        *costs,
                    ]
                )
    print_table(["", "", "goodput", "time over QuickCast's", "sender's CPU s/GB", "receiver's"], rows)


def fan_out(folder, runs):
    """The rate is one that four receivers can take on two cores too."""
    costs = {}
    for receivers in (1, 4):
        with (
            tempfile.TemporaryDirectory(dir=folder) as place,
            Testbed(Path(place), receivers, bridged=True) as testbed,
        ):
            testbed.make_file("file", SIZE)
            testbed.forward_on_own_time()
            send = partial(by_quickcast, testbed, 1e9)
            costs[receivers] = statistics.median(checked(testbed, send)[1][0] for _ in range(runs))
    rows = ([str(count), f"{cost:.2f}", f"{cost / costs[1]:.2f}"] for count, cost in costs.items())
    print_table(["receivers, at 1 Gbit/s", "sender's CPU s/GB", "ratio"], rows)


def floor(folder, _):
    """What any tool must do for a gigabyte, in pieces of 1 MB."""
    piece, cipher, count = os.urandom(10**6), AESGCM(bytes(32)), SIZE // 10**6

    def cost(step, clock=time.thread_time, last=lambda: None):
        began = clock()
        for number in range(count):
            step(number)
        last()
        return f"{clock() - began:.2f}"

    with (folder / "file").open("w+b", buffering=0) as file, socket.create_server(("127.0.0.1", 0)) as server:
        near, far, taken = socket.create_connection(server.getsockname()), server.accept()[0], []
        room = bytearray(len(piece) + 16)
        take = lambda _: far.recv_into(room, len(piece), socket.MSG_WAITALL)  # noqa: E731
        (taker := threading.Thread(target=lambda: taken.append(cost(take)))).start()
        rows = [["the kernel's TCP, sending", cost(lambda _: near.sendall(piece), last=taker.join)]]
        rows += [
            ["the kernel's TCP, receiving", *taken],
            ["AES-256-GCM", cost(lambda _: cipher.encrypt_into(bytes(12), piece, None, room))],
            ["BLAKE3", cost(lambda _: blake3(piece).digest())],
            ["write and fsync", cost(lambda _: file.write(piece), last=partial(os.fsync, file))],
            ["read", cost(lambda number: os.preadv(file.fileno(), [room], number * len(piece)))],
        ]
    for workers in range(1, min(MOST_WORKERS, os.cpu_count()) + 1):
        seal = partial(Sealer(1, bytes(32), 0, {}, crew=new_crew(workers)).seal_data, piece, payload=1432)
        rows.append(
            [f"our datagrams sealed by {workers} worker(s), by the clock", cost(seal, time.perf_counter)]
        )
    print_table(["", "s/GB"], rows)


def main():
    parts = {"copy": copy, "fan-out": fan_out, "floor": floor}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them, if none is named")
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    if (
        os.geteuid() != 0
        or not all(map(shutil.which, ("uftp", "socat")))
        or set(arguments.parts) - set(parts)
    ):
        parser.error(f"run this as root, with uftp and socat installed. Its parts are {', '.join(parts)}")
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments.runs)


if __name__ == "__main__":
    main()
