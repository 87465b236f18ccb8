"""How soon a transfer reaches its rate over a round trip of 150 ms. Needs root, and fails beyond three round trips.

sudo .venv/bin/python benchmarks/long_path.py

It runs at 10 Mbit/s in the lab, from before the POST, and at 10 Gbit/s on the simulated clock, from the order to send.
The time is that from which the sender stays above 90% of its rate, over any third of a round trip.
"""

import bisect
import sys
import tempfile
import time
from pathlib import Path

from lab_runs import parser_for, running_lab

from quickcast_app.client import Client, TransferRequest
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.transport import wire

ROUND_TRIP, SHARE, LIMIT = 0.15, 0.9, 3
WINDOW, WATCHED = ROUND_TRIP / 3, 8 * ROUND_TRIP


def round_trips_to(rate, samples):
    """`samples` has times from 0, and the bytes sent by then."""
    times, start = [moment for moment, _ in samples], 0.0
    for began, before in samples:
        end = bisect.bisect(times, began + WINDOW)
        if end < len(times) and 8 * (samples[end][1] - before) / (times[end] - began) < SHARE * rate:
            start = began
    return start / ROUND_TRIP


def in_the_lab():
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as line:
        print(f"source,target,capacity,delay\na,b,10M,{500 * ROUND_TRIP}ms", file=line, flush=True)
        with running_lab(line.name, 10e6) as lab:
            client, status = Client(lab.url), Lab().status()
            counters = Path(f"/proc/{status['pid']}/root/proc/{status['sites'][0]['host_pid']}/net/dev")
            for _ in range(5):
                began, samples = time.monotonic(), []
                transfer = client.submit(TransferRequest("a", ["b"], size=10**8))
                while (now := time.monotonic() - began) < WATCHED:
                    samples.append((now, int(counters.read_text().partition("-eth0:")[2].split()[8])))
                    time.sleep(0.002)
                yield round_trips_to(client.transfer(transfer.id).partitions[0].streams[0].rate, samples)
                client.cancel(transfer.id)
                time.sleep(1)


def simulated(rate=10e9):
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.transport import memory

    class Zeros(memory.MemorySource):
        def read(self, offset, length):
            return bytes(length)

    class Forgetful(bytearray):
        def __setitem__(self, where, data):
            pass

    source, size = Zeros(0), int(rate * WATCHED)
    sink = memory.MemorySink(0, [(memory.MANIFEST, size)])
    source.size, sink.data = size, Forgetful()
    stream = memory.Session(source, [sink], [memory.Path(delay=ROUND_TRIP / 2)], rate=rate)
    samples, sent = [], 0
    while stream.now < WATCHED:
        sent += sum(len(datagram) + wire.FRAME_OVERHEAD for _, datagram in stream.run(0.002).sent)
        stream.sent.clear()
        samples.append((stream.now, sent))
    return round_trips_to(rate, samples)


def main():
    parser_for(__doc__).parse_args()
    lab, fast = sorted(in_the_lab()), simulated()
    print(f"10 Mbit/s in the lab: {lab[0]:.1f} to {lab[-1]:.1f} round trips, in {len(lab)} runs")
    print(f"10 Gbit/s on the simulated clock: {fast:.1f} round trips")
    if max(*lab, fast) > LIMIT:
        raise SystemExit(f"more than {LIMIT} round trips")


if __name__ == "__main__":
    main()
