"""The network that the page's tests share."""

import contextlib
import csv

from tests.harness.live import live_network

TOKEN = "the-token-of-this-test"
IMAGE, ODD = "<img src=x onerror=alert(1)>", 'a/b?c="d"&e#\'%41'
ACCENTED, WITH_COMMA = "Reykjavík", "Washington, DC"
LONG = [f"a-very-long-name-for-a-datacenter-{end}" for end in ("east", "west")]
# Two arms from the hub, which meet again, so that a transfer to both is split and a tree has a way round.
LINKS = [("hub", "w1"), ("w1", "w2"), ("hub", "e1"), ("e1", "e2"), ("w2", IMAGE), (IMAGE, ODD), (ODD, "e2")]
LINKS += [("w1", "w10"), ("e1", ACCENTED), ("e2", WITH_COMMA), ("w2", LONG[0]), (ODD, LONG[1])]
ENDLESS = 10**12


@contextlib.contextmanager
def ring(folder, *options):
    with (folder / "ring.csv").open("w") as file:
        csv.writer(file).writerows([("source", "target", "capacity"), *((*link, "2M") for link in LINKS)])
    with live_network(folder, folder / "ring.csv", *options, token=TOKEN) as network:
        yield network
