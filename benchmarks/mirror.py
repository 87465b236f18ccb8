"""What a change costs QuickCast and rsync, between two hosts. Needs root and rsync.

    sudo .venv/bin/python benchmarks/mirror.py [changes] [files] [--count N]

Bytes are whole frames in both directions, and QuickCast's include its messages to and from the controller.
"""

import argparse
import os
import random
import shutil
import tempfile
import time
from pathlib import Path

from rsync_peer import check_same, pull, rsync_daemon
from switchless import Switchless
from testbed import Testbed, memory_of, sh

from quickcast_app.cli.output import print_table
from quickcast_app.messages import Options
from quickcast_app.text.units import format_size

MB = 10**6


def inserted(old, new, pick):
    data = pick.randbytes(100 * MB)
    (old / "file").write_bytes(data)
    (new / "file").write_bytes(data[: 37 * MB] + b"x" + data[37 * MB :])
    return len(data)


def renamed_file(old, new, pick):
    (old / "model-v1.tar").write_bytes(pick.randbytes(100 * MB))
    shutil.copy2(old / "model-v1.tar", new / "model-v2.tar")
    return 100 * MB


def _fill(folder, pick):
    folder.mkdir(exist_ok=True)
    return sum(
        (folder / f"part{n}").write_bytes(pick.randbytes(pick.randrange(100_000))) for n in range(2000)
    )


def renamed_folder(old, new, pick):
    size = _fill(old / "monday", pick)
    shutil.copytree(old / "monday", new / "tuesday")
    return size


def beside_basis(old, new, pick):
    size = _fill(old, pick)
    shutil.copytree(old, new, dirs_exist_ok=True)
    for path in pick.sample(sorted(new.iterdir()), 20):
        path.write_bytes(b"a new first line\n" + path.read_bytes())
    return size


def sparse(old, new, pick):
    with (new / "disk.img").open("wb") as image:
        image.truncate(size := 1000 * MB)
        for offset in pick.sample(range(size >> 16), 16):
            os.pwrite(image.fileno(), pick.randbytes(1 << 16), offset << 16)
    return size


def log(old, new, pick):
    with (new / "access.log").open("w") as file:
        for second in range(300_000):
            who, page = (
                f"10.{pick.randrange(4)}.{pick.randrange(256)}.{pick.randrange(256)}",
                pick.randrange(500),
            )
            when = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(1_800_000_000 + second // 20))
            status = pick.choice([200] * 8 + [304, 404])
            file.write(f'{who} - - [{when} +0000] "GET /items/{page} HTTP/1.1" {status} {page * 37}\n')
        return file.tell()


# Each has QuickCast's options, and the sets of flags of which rsync's best is taken.
FUZZY = ["--fuzzy", "--delete-after"]
CHANGES = {
    "one byte inserted": (inserted, Options(), [[], ["-z"], ["-B", "32768"]]),
    "a file renamed": (renamed_file, Options(delete=True), [FUZZY, [*FUZZY, "-B", "131072"]]),
    "a folder renamed": (renamed_folder, Options(delete=True), [FUZZY]),
    "20 of 2,000 files edited, beside a basis": (
        beside_basis,
        Options(basis=(b"old",)),
        [["--link-dest=../old"], ["-z", "--link-dest=../old"]],
    ),
    "a sparse image with 1 MB of data": (sparse, Options(), [["-Sz"]]),
    "a new log": (log, Options(compress=True), [["-z"]]),
}


def changes(folder, _):
    rows = []
    with Testbed(folder, receivers=1) as testbed, Switchless(testbed) as quickcast:
        testbed.without_segmentation_offload()
        sender, (receiver,) = testbed.sender, testbed.receivers
        old, new, copy = folder / "old", sender.root / "data", receiver.root / "data"

        def cost(options, send, *arguments):
            for place in (copy, receiver.root / "old"):
                shutil.rmtree(place, ignore_errors=True)
            sh("cp", "-a", old, receiver.root / ("old" if options.basis else "data"))
            before = testbed.bytes_sent() + quickcast.control_bytes
            send(*arguments)
            check_same(new, copy)
            return testbed.bytes_sent() + quickcast.control_bytes - before

        with rsync_daemon(sender.enter, sender.address, sender.root) as source:
            for name, (make, options, choices) in CHANGES.items():
                for place in (old, new):
                    shutil.rmtree(place, ignore_errors=True)
                    place.mkdir()
                size = make(old, new, random.Random(1))
                ours = cost(options, lambda chosen: quickcast.copy("data", options=chosen), options)
                theirs, flags = min(
                    (
                        cost(
                            options, lambda it: pull(receiver.enter, f"{source}/data/", copy, it).wait(), each
                        ),
                        each,
                    )
                    for each in choices
                )
                figures = [*map(format_size, (size, ours)), f"{ours / size:.2%}", format_size(theirs)]
                rows.append([name, *figures, f"{ours / theirs:.3g}", " ".join(["-a", *flags])])
    print_table(["change", "size", "QuickCast", "of the size", "rsync", "ratio", "rsync's flags"], rows)


def files(folder, counts):
    rows = []
    for count in counts:
        with tempfile.TemporaryDirectory(dir=folder) as place, Testbed(Path(place), receivers=1) as testbed:
            for number in range(0, count, 500):
                (inner := testbed.sender.root / f"data/{number // 50_000}/{number}").mkdir(parents=True)
                for each in range(number, min(count, number + 500)):
                    (inner / f"file{each}").write_bytes(os.urandom(1000))
            rows += ([f"{count:,}", *row] for row in _many_files(testbed))
    peaks = ["source's peak", "receiver's peak"]
    print_table(["files", "", "QuickCast", "rsync and sync", "ratio", "bytes", "rsync's", *peaks], rows)


def _many_files(testbed):
    sender, (receiver,) = testbed.sender, testbed.receivers
    with Switchless(testbed) as quickcast, rsync_daemon(sender.enter, sender.address, sender.root) as source:

        def rsync():
            began = time.monotonic()
            if pull(receiver.enter, f"{source}/data/", receiver.root / "theirs", ["--delete"]).wait():
                raise SystemExit("rsync failed")
            os.sync()  # far quicker than its --fsync
            return time.monotonic() - began

        def measure(send):
            os.sync()
            before = testbed.bytes_sent() + quickcast.control_bytes
            return send(), format_size(testbed.bytes_sent() + quickcast.control_bytes - before)

        for night in ("first copy", "nothing changed"):
            theirs, ours = (
                measure(rsync),
                measure(lambda: quickcast.copy("data", options=Options(delete=True))),
            )
            times = [f"{ours[0]:.2f} s", f"{theirs[0]:.2f} s", f"{ours[0] / theirs[0]:.2f}"]
            yield [night, *times, ours[1], theirs[1], *(memory_of(it, "VmHWM") for it in quickcast.agents)]
    check_same(sender.root / "data", receiver.root / "data")


def main():
    parts = {"changes": changes, "files": files}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="both, if none is named")
    parser.add_argument("--count", type=int, action="append", help="of files (default: 100000 and 1000000)")
    arguments = parser.parse_args()
    if os.geteuid() != 0 or not shutil.which("rsync") or set(arguments.parts) - set(parts):
        parser.error(f"run this as root, with rsync installed. Its parts are {' and '.join(parts)}")
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments.count or [100_000, 1_000_000])


if __name__ == "__main__":
    main()
