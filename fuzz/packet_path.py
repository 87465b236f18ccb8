"""Coverage-guided fuzzing of the C packet path under AddressSanitizer, against the portable one. Not part of CI.

    sudo apt-get install clang
    .venv/bin/pip install atheris
    .venv/bin/python fuzz/packet_path.py -max_total_time=300

Turn each input that it finds into a test.
"""

import os
import socket
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import atheris

from quickcast_app.packets import SLOT_BYTES, portable

KEY, STREAM = bytes(range(32)), 7
BUILT = "FUZZED_NATIVE"  # the variable that names the folder of the instrumented build


def build_and_run():
    source = Path(portable.__file__).with_name("native.c")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-shared", "-fPIC", "-g", "-O1", "-fsanitize=address,fuzzer-no-link"]
        headers = f"-I{sysconfig.get_path('include')}"
        subprocess.run(
            ["clang", *flags, headers, source, "-lcrypto", "-o", f"{folder}/native.so"], check=True
        )
        variables = {
            BUILT: folder,
            "LD_PRELOAD": f"{atheris.path()}/asan_with_fuzzer.so",
            "ASAN_OPTIONS": "detect_leaks=0",  # Python itself leaks
            "PYTHONMALLOC": "malloc",  # so that small objects have red zones too
        }
        return subprocess.run([sys.executable, "-P", *sys.argv], env=os.environ | variables).returncode


def sealed_trains(source):
    """Mostly genuine and in order, since random bytes never get past the tag."""
    number = source.PickValueInList([1, 2**32 - 2, 2**64 - 2000])
    offset, trains = source.PickValueInList([0, 2**61, 2**64 - 20_000]), []
    for _ in range(source.ConsumeIntInRange(0, 6)):
        payload = source.PickValueInList([1, 7, 7, 30, 1432, 65_495])
        body = source.ConsumeBytes(source.ConsumeIntInRange(0, 200))
        what = (
            KEY,
            source.ConsumeIntInRange(1, 2),
            STREAM,
            source.ConsumeBool(),
            number,
            offset,
            body,
            payload,
        )
        train = bytearray(native.seal(*what))
        assert train == portable.seal(*what)
        number += (len(train) - len(body)) // 40 + source.ConsumeBool()
        offset += len(body)
        for _ in range(source.ConsumeIntInRange(0, 2)):
            train[source.ConsumeIntInRange(0, len(train) - 1)] = source.ConsumeUInt(1)
        end = len(train) - source.ConsumeBool() * source.ConsumeIntInRange(0, len(train))
        size = source.ConsumeIntInRange(1, 300) if source.ConsumeBool() else payload + 40
        trains.append((bytes(train[:end]), size))
    return trains


def datagrams(trains):
    return [bytes(data[at : at + size]) for data, size in trains for at in range(0, len(data), size)]


def one_input(data, near, far):
    source = atheris.FuzzedDataProvider(data)
    segmenting, buffer = source.ConsumeBool(), bytearray(source.ConsumeIntInRange(1, 4) * SLOT_BYTES)
    trains = sealed_trains(source)
    assert native.unseal(KEY, STREAM, trains) == portable.unseal(KEY, STREAM, trains)
    for train in [each for each in trains if len(datagrams([each])) < 200 and each[1] < 2000]:
        native.send(near.fileno(), *far.getsockname(), [train], segmenting)
        arrived, more = [], True
        while more:
            places, more = native.receive(far.fileno(), buffer)
            arrived += datagrams((buffer[start:end], size) for start, end, size in places)
        assert arrived == datagrams([train])


if __name__ == "__main__":
    if BUILT not in os.environ:
        sys.exit(build_and_run())
    sys.path.insert(0, os.environ[BUILT])
    import native

    ends = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2)]
    ends[1].setsockopt(socket.SOL_UDP, 104, 1)  # UDP_GRO
    ends[1].bind(("127.0.0.1", 0))
    atheris.Setup(sys.argv, lambda data: one_input(data, *ends))
    atheris.Fuzz()
