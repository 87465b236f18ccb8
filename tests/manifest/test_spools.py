import errno
import os
import random
import tracemalloc

import pytest

from quickcast_app.manifest import sorting
from quickcast_app.manifest.entries import Entry, Kind
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.sorting import REPEAT, Matcher, Sorter
from quickcast_app.manifest.spool import Scratch, Spool
from tests.manifest.support import finish, new_scratch


@pytest.mark.parametrize("seed", range(10))
def test_a_spool_reads_as_a_file_would(seed):
    pick, spool, model = random.Random(seed), Spool(new_scratch()), bytearray(2_000_000)
    for _ in range(60):
        at, data = pick.randrange(1_700_000), pick.randbytes(pick.choice([0, 1, 100, 65_536, 200_000]))
        spool.write(at, data)
        model[at : at + len(data)] = data
        at, length = pick.randrange(1_700_000), pick.choice([0, 1, 70_000, 300_000])
        assert spool.read(at, length) == model[at : at + length]
    assert b"".join(spool.parts()) == model[: spool.size]


def test_a_spool_with_no_descriptor_stays_in_memory_and_one_that_is_dropped_gives_its_back():
    def refuse():
        raise OSError(errno.EMFILE, "Too many open files")

    before = len(os.listdir("/proc/self/fd"))
    for scratch, descriptors in ((lambda: Scratch(refuse), 0), (new_scratch, 1)):
        spool = Spool(scratch())
        spool.append(data := os.urandom(1_000_000))
        assert (spool.read(0, len(data)), len(os.listdir("/proc/self/fd"))) == (data, before + descriptors)
    del spool
    assert len(os.listdir("/proc/self/fd")) == before


def test_sorting_takes_no_more_memory_for_more_records(monkeypatch):
    def peak(count):
        pick, sorter, last, seen = random.Random(0), Sorter(new_scratch()), b"", 0
        tracemalloc.start()
        for _ in range(count):
            sorter.add(pick.randbytes(100))
        for record in sorter:
            assert last <= record
            last, seen = record, seen + 1
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert seen == count
        return most

    monkeypatch.setattr(sorting, "_RUN_BYTES", 300_000)
    monkeypatch.setattr(sorting, "_MOST_RUNS", 4)
    assert peak(100_000) < 2_000_000


@pytest.mark.parametrize("few", [0, 1000])
def test_matches_prefer_what_is_held_and_then_the_first_place(monkeypatch, few):
    def matches(**how):
        matcher = Matcher(new_scratch())
        for address, key in enumerate([b"held", b"new", b"held", b"new", b"alone"]):
            matcher.want(key, address, 7)
        for origin, key in ((100, b"held"), (200, b"unwanted")):
            matcher.hold(key, origin)
        return list(finish(matcher.matches(**how)))

    monkeypatch.setattr(sorting, "_FEW_KEYS", few)
    assert matches(repeats=True) == [(0, 7, 100), (2, 7, 100), (3, 7, REPEAT + 1)]
    assert matches(once=True) == [(0, 7, 100)]


@pytest.mark.parametrize("seed", range(20))
def test_pieces_cover_a_range_exactly(seed):
    pick, listing = random.Random(seed), Listing(new_scratch())
    sizes = [pick.choice([0, 0, 1, 5]) * (number % 400 < 130) for number in range(pick.randint(1, 900))]
    for size in sizes:
        listing.add(Entry(Kind.FILE, b"", size=size))
    owners = [(number, offset) for number, size in enumerate(sizes) for offset in range(size)]
    for _ in range(30):
        start, end = sorted(pick.randint(0, len(owners)) for _ in range(2))
        found = [(it.number, at) for it, low, high in listing.pieces(start, end) for at in range(low, high)]
        assert found == owners[start:end]
