"""Takes ten sites on GScale from one release of a package to the next, by QuickCast and by ten rsyncs. Needs root.

    sudo .venv/bin/python benchmarks/releases.py [OLD NEW]

OLD and NEW are what pip downloads. Both tools compress and delete. rsync's copies are not flushed.
"""

import os
import shutil
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from lab_runs import add_delay_option, parser_for, running_lab
from peers import TEN
from rsync_peer import check_same, pull, rsync_daemon
from static_network import StaticNetwork
from testbed import sh

from quickcast_app.client import Client, TransferRequest
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.text.units import format_size, parse_rate

# Its default blocks, and smaller ones, which find more in a tar. The table has the best of them on each count.
RSYNC_FLAGS = (["-z"], ["-z", "-B", "2048"])


def unpack(requirement, folder, released):
    """Makes `tree`, and `tar` with one file. As in a real release, every entry has a new time."""
    sh(sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:", "-d", folder, requirement)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "tree")
    (folder / "tar").mkdir()
    for path in (folder / "tree").rglob("*"):
        os.utime(path, (released, released))
    sh("tar", "-C", folder / "tree", "--sort=name", "-cf", folder / "tar/release.tar", ".")
    os.utime(folder / "tar/release.tar", (released, released))
    return folder


def place(blueprint, release, sites):
    for site in sites:
        shutil.rmtree(blueprint.root(site) / "data", ignore_errors=True)
        sh("cp", "-a", release, blueprint.root(site) / "data")
    os.sync()


def by_quickcast(blueprint, old, new):
    def send():
        request = TransferRequest("dc1", list(TEN), "data", delete=True, compress=True)
        done = client.wait(client.submit(request).id)
        return [receiver.finished - done.submitted for receiver in done.receivers]

    client = Client(blueprint.url)
    place(blueprint, old, ["dc1", *TEN])
    send()  # as last night's transfer would have, this leaves the old release's hashes at each site
    return measure(blueprint, new, send)


def by_rsync(blueprint, old, new, flags):
    network = StaticNetwork(blueprint)

    def send():
        began, times = time.monotonic(), []
        running = [
            pull(
                network.on_host(site), f"{source}/data/", blueprint.root(site) / "data", ["--delete", *flags]
            )
            for site in TEN
        ]
        while len(times) < len(running):
            time.sleep(0.02)
            times += [time.monotonic() - began] * (sum(it.poll() is not None for it in running) - len(times))
        return times

    place(blueprint, old, TEN)
    with rsync_daemon(network.on_host("dc1"), network.address("dc1"), blueprint.root("dc1")) as source:
        return measure(blueprint, new, send)


def measure(blueprint, new, send):
    place(blueprint, new, ["dc1"])
    before, times = Lab().link_bytes(), send()
    carried = Lab().link_bytes() - before
    for site in TEN:
        check_same(new, blueprint.root(site) / "data")
    return sum(times) / len(times), max(times), carried


def main():
    parser = parser_for(__doc__)
    parser.add_argument("releases", nargs="*", default=["scipy==1.14.0", "scipy==1.14.1"])
    parser.add_argument("--link-rate", type=parse_rate, default=10e6)
    add_delay_option(parser)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        old, new = (
            unpack(it, Path(folder, str(n)), 1.7e9 + n * 1e6) for n, it in enumerate(arguments.releases)
        )
        print(f"{arguments.releases[1]} is {format_size((new / 'tar/release.tar').stat().st_size)}")
        print("| as | by | mean | worst | link bytes |")
        with running_lab("gscale", arguments.link_rate, delay=arguments.delay, unicast=True) as blueprint:
            for form in ("tree", "tar"):
                pair = blueprint, old / form, new / form
                ours, tried = by_quickcast(*pair), [by_rsync(*pair, flags) for flags in RSYNC_FLAGS]
                for name, (mean, worst, carried) in (("QuickCast", ours), ("rsync", map(min, *tried))):
                    print(
                        f"| {form} | {name} | {mean:.1f} s | {worst:.1f} s | {format_size(carried)} |",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
