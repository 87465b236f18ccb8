"""The conformance suite. A new back end passes it by adding a class to `kind`."""

import os
import random

import pytest

from quickcast_app.agent.backend import Piece
from quickcast_app.agent.generated import GeneratedBackend, generated_manifest
from quickcast_app.agent.jobs import Jobs
from quickcast_app.agent.replica import Replica
from quickcast_app.errors import QuickCastError
from quickcast_app.transport.manifest import MIN_BLOCK_SIZE as BLOCK
from quickcast_app.transport.manifest import generated_bytes

SIZE = 3 * BLOCK + 100
CONTENT = generated_bytes(b"seed", 0, SIZE)


class Generated:
    def __init__(self, a, b):
        self.manifest = generated_manifest(b"seed", SIZE)

    def source(self):
        return GeneratedBackend(self.manifest)

    def copy(self):
        return GeneratedBackend(self.manifest)


class Disk:
    def __init__(self, a, b):
        (a.root / "data").mkdir()
        for name, part in {"a": CONTENT[:10], "b": b"", "c": CONTENT[10:-50], "d": CONTENT[-50:]}.items():
            (a.root / "data" / name).write_bytes(part)
        self._source, self._store = a.store.scan(b"data", checksum=False)(), b.store

    def source(self):
        return self._source

    def copy(self):
        return self._store.create(b"data", self._source.manifest, checksum=False)


@pytest.fixture(params=[Generated, Disk])
def kind(request, a, b):
    return request.param(a, b)


class Waiting:
    """A replica whose calls wait for their answers, and check that none comes at once."""

    def __init__(self, rig, host, backend, complete=False):
        self.replica = Replica(backend, Jobs(host.workers, rig.clock, lambda: None), complete)
        self._clock = rig.clock

    def call(self, name, *arguments):
        answers = []
        getattr(self.replica, name)(*arguments, lambda *answer: answers.append(answer))
        assert name == "close" or not answers
        self._clock.run_until(lambda: answers)
        *result, error = answers[0]
        if error:
            raise error
        return result

    def read(self, *ranges):
        (pieces,) = self.call("read", list(ranges))
        assert all(len(data) == end - start for start, end, data in pieces)
        return b"".join(piece.data for piece in pieces)

    def write(self, *ranges):
        self.call("write", [Piece(start, end, CONTENT[start:end]) for start, end in ranges])


@pytest.fixture
def copy(rig, b, kind):
    copy = Waiting(rig, b, kind.copy())
    copy.call("survey")
    yield copy
    copy.call("close", False)


def test_a_source_is_complete_and_reads_any_ranges(rig, a, kind):
    source = Waiting(rig, a, kind.source(), complete=True)
    assert list(source.replica.verified) == [(0, SIZE)]
    assert source.read((0, SIZE)) == CONTENT
    assert source.read((5, 20), (BLOCK, SIZE - 1)) == CONTENT[5:20] + CONTENT[BLOCK:-1]


def test_what_is_not_verified_cannot_be_read_or_published(copy):
    assert not copy.replica.verified
    copy.write((0, SIZE - 1))
    with pytest.raises(ValueError, match="only verified"):
        copy.read((0, SIZE))
    with pytest.raises(QuickCastError, match="never arrived"):
        copy.call("publish")


@pytest.mark.parametrize("seed", range(8))
def test_writes_in_any_order_and_repeated_can_be_read_back_as_they_are_verified(copy, seed):
    pick = random.Random(seed)
    cuts = [0, *sorted(pick.sample(range(1, SIZE), 8)), SIZE]
    ranges = [(cuts[at], cuts[min(at + pick.randint(1, 2), 9)]) for at in range(9)]
    pick.shuffle(ranges)
    before = 0
    for start, end in ranges:
        copy.write((start, end))
        verified = copy.replica.verified
        assert verified.size >= before
        before = verified.size
        assert copy.read(*verified) == b"".join(CONTENT[low:high] for low, high in verified)
    assert before == SIZE
    copy.call("publish")
    assert copy.read((3, SIZE - 3)) == CONTENT[3:-3]


@pytest.mark.parametrize("data", [bytes(10), None])
def test_wrong_or_withdrawn_bytes_are_never_verified(copy, data):
    copy.call("write", [Piece(0, 10, data)])
    copy.write((10, SIZE))
    assert list(copy.replica.verified) == [(10, SIZE)]
    with pytest.raises(QuickCastError):
        copy.call("publish")


def test_verified_bytes_are_not_overwritten(copy):
    copy.write((0, SIZE))
    copy.call("write", [Piece(0, 10, bytes(10))])
    copy.call("publish")
    assert copy.read((0, SIZE)) == CONTENT


def test_calls_happen_in_order_and_publishing_outlasts_closing(rig, copy):
    events = []
    copy.replica.write([Piece(0, SIZE, CONTENT)], lambda error: events.append(("written", error)))
    copy.replica.publish(lambda error: events.append(("published", error)))
    rig.clock.run_until(lambda: events)
    copy.call("close", True)
    assert events == [("written", None), ("published", None)]


def test_nothing_stays_open(rig, b, kind):
    before = len(os.listdir("/proc/self/fd"))
    for keep in (True, False):
        copy = Waiting(rig, b, kind.copy())
        copy.call("survey")
        copy.write((0, 2 * BLOCK))
        copy.read((0, 10))
        copy.call("close", keep)
    assert len(os.listdir("/proc/self/fd")) == before


def test_a_published_file_that_is_changed_is_not_read_back(rig, a, b):
    copy = Waiting(rig, b, Disk(a, b).copy())
    copy.call("survey")
    copy.write((0, SIZE))
    copy.call("publish")
    (b.root / "data/a").write_bytes(bytes(10))
    assert copy.call("read", [(5, 20)]) == [[Piece(5, 10, None), Piece(10, 20, CONTENT[10:20])]]
