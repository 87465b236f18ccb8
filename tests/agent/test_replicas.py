"""The conformance suite. A new back end passes it by adding a class to `kind`."""

import os
import random

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.backend import Piece
from quickcast_app.agent.generated import GeneratedCopy, GeneratedOriginal, generated_bytes
from quickcast_app.agent.jobs import Jobs
from quickcast_app.agent.replica import GrowingReplica, Replica
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.version1 import MIN_BLOCK_SIZE as BLOCK

SIZE = 3 * BLOCK + 100
CONTENT = generated_bytes(b"seed", 0, SIZE)


class Generated:
    def __init__(self, a, b):
        self.original, self.copy = GeneratedOriginal(b"seed", SIZE), GeneratedCopy


class Disk:
    version = 2

    def __init__(self, a, b):
        (a.root / "data").mkdir()
        for name, part in {"a": CONTENT[:10], "b": b"", "c": CONTENT[10:-50], "d": CONTENT[-50:]}.items():
            (a.root / "data" / name).write_bytes(part)
        self.original, self._store = a.store.scan(m.Prepare("id", b"data", version=self.version))(), b.store

    def copy(self):
        return self._store.create(m.Expect("id", b"data", False, m.Options()))


class DiskOnManifest1(Disk):
    version = 1


@pytest.fixture(params=[Generated, Disk, DiskOnManifest1])
def kind(request, a, b):
    return request.param(a, b)


class Waiting:
    """A replica whose calls wait for their answers, and check that none comes at once. Offsets are the content's."""

    def __init__(self, rig, host, kind, source=False):
        jobs, original = Jobs(host.workers, rig.clock, lambda: None), kind.original
        self.replica = Replica(original, jobs) if source else GrowingReplica(kind.copy(), jobs)
        self.base, self._clock = original.stages[-1], rig.clock
        if not source:
            self.call("look")
            wanted = self.call("survey", original.content, original.root)
            assert (wanted.ranges, wanted.more) == ([(self.base, self.base + SIZE)], False)

    def call(self, name, *arguments):
        answers = []
        getattr(self.replica, name)(*arguments, lambda *answer: answers.append(answer))
        assert not answers
        self._clock.run_until(lambda: answers)
        result, error = answers[0]
        if error:
            raise error
        return result

    def read(self, *ranges):
        """None if any of it is not verified."""
        pieces = self.call("read", [(self.base + start, self.base + end) for start, end in ranges])
        assert all(data is None or len(data) == end - start for start, end, data in pieces)
        return None if None in (it.data for it in pieces) else b"".join(piece.data for piece in pieces)

    def piece(self, start, end, data):
        return Piece(self.base + start, self.base + end, data)

    def write(self, *ranges):
        return self.call("write", [self.piece(start, end, CONTENT[start:end]) for start, end in ranges])


@pytest.fixture
def copy(rig, b, kind):
    copy = Waiting(rig, b, kind)
    yield copy
    copy.call("close", False)


def test_a_source_is_complete_and_reads_any_ranges(rig, a, kind):
    source = Waiting(rig, a, kind, source=True)
    assert source.read((0, SIZE)) == CONTENT
    assert source.read((5, 20), (BLOCK, SIZE - 1)) == CONTENT[5:20] + CONTENT[BLOCK:-1]


def test_what_is_not_verified_cannot_be_read_or_published(copy):
    assert copy.read((0, 1)) is None
    copy.write((0, SIZE - 1))
    assert (copy.read((0, SIZE)), copy.read((0, BLOCK))) == (None, CONTENT[:BLOCK])
    with pytest.raises(QuickCastError, match="never arrived"):
        copy.call("publish")


@pytest.mark.parametrize("seed", range(8))
def test_writes_in_any_order_and_repeated_can_be_read_back_as_they_are_verified(copy, seed):
    pick = random.Random(seed)
    cuts = [0, *sorted(pick.sample(range(1, SIZE), 8)), SIZE]
    ranges = [(cuts[at], cuts[min(at + pick.randint(1, 2), 9)]) for at in range(9)]
    pick.shuffle(ranges)
    for start, end in ranges:
        assert copy.write((start, end)) == []
        assert all(copy.read(part) in (None, CONTENT[slice(*part)]) for part in ranges)
    assert copy.read((0, SIZE)) == CONTENT
    copy.call("publish")
    assert copy.read((3, SIZE - 3)) == CONTENT[3:-3]


@pytest.mark.parametrize("data", [bytes(10), None])
def test_wrong_or_withdrawn_bytes_are_never_verified(copy, data):
    copy.call("write", [copy.piece(0, 10, data)])
    copy.write((10, SIZE))
    assert (copy.read((0, 10)), copy.read((10, SIZE))) == (None, CONTENT[10:])
    with pytest.raises(QuickCastError):
        copy.call("publish")


def test_verified_bytes_are_not_overwritten(copy):
    copy.write((0, SIZE))
    copy.call("write", [copy.piece(0, 10, bytes(10))])
    copy.call("publish")
    assert copy.read((0, SIZE)) == CONTENT


def test_calls_happen_in_order_and_publishing_outlasts_closing(rig, copy):
    events = []
    copy.replica.write([copy.piece(0, SIZE, CONTENT)], lambda _, error: events.append(("written", error)))
    copy.replica.publish(lambda _, error: events.append(("published", error)))
    rig.clock.run_until(lambda: events)
    copy.call("close", True)
    assert events == [("written", None), ("published", None)]


def test_nothing_stays_open(rig, b, kind):
    before = len(os.listdir("/proc/self/fd"))
    for keep in (False, True):
        copy = Waiting(rig, b, kind)
        copy.write((0, 2 * BLOCK))
        copy.read((0, 10))
        copy.call("close", keep)
    assert len(os.listdir("/proc/self/fd")) == before


def test_a_wrong_chunk_is_asked_for_once_more_and_a_published_file_that_changes_is_not_read_back(rig, a, b):
    copy = Waiting(rig, b, Disk(a, b))
    assert copy.call("write", [copy.piece(0, 10, bytes(10))]) == [(copy.base, copy.base + 10)]
    copy.write((0, SIZE))
    copy.call("publish")
    (b.root / "data/a").write_bytes(bytes(10))
    assert (copy.read((5, 10)), copy.read((10, 20))) == (None, CONTENT[10:20])
