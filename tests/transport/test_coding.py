import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quickcast_app.transport import coding
from quickcast_app.transport.wire import Kind
from tests.transport.memory import MANIFEST, MemorySink, MemorySource, Path, Session
from tests.transport.test_streams import copied, session

SIZE = 6_000_000


def kinds(stream):
    return {datagram[1] for _, datagram in stream.sent}


@pytest.fixture(scope="module")
def lossless():
    return copied(SIZE, [Path()] * 10, rate=50e6)


def test_with_no_loss_nothing_is_coded_or_kept(lossless):
    assert kinds(lossless) == {Kind.DATA, Kind.PROBE}
    assert max(len(datagram) for _, datagram in lossless.sent) == 1472
    assert not any(memory.users for memory in lossless.memories)


@pytest.mark.parametrize("delay", [0.001, 0.075])
@pytest.mark.parametrize(
    ("loss", "most"), [(0.01, 1.04), (0.05, 1.12), (0.2, 1.50)]
)  # seeds give 1.35 to 1.47
def test_one_repair_mends_different_losses(lossless, loss, most, delay):
    stream = copied(SIZE, [Path(delay, loss)] * 10, rate=10e6)
    assert stream.sender.sent < most * lossless.sender.sent
    for peer in stream.sender.peers:  # what was recovered still counts against the path
        assert peer.lost / peer.settled == pytest.approx(loss, rel=0.5)


@pytest.mark.parametrize("seed", range(8))
def test_a_lost_part_of_the_manifest_does_not_wait_for_the_content_that_it_holds_back(seed):
    source = MemorySource(100_000, manifest=60_000)
    sinks = [MemorySink(source.size, manifest=60_000) for _ in range(10)]
    assert Session(source, sinks, [Path(loss=0.1)] * 10, seed=seed).run(1).sender.finished


def test_one_receiver_of_the_first_release_keeps_repairs_plain():
    source, stream = session(1_000_000, [Path(loss=0.05)] * 3)
    stream.receivers[0]._recent = None
    stream.run()
    assert kinds(stream) == {Kind.DATA, Kind.PROBE} and not stream.drops
    assert all(sink.data == source.data for sink in stream.sinks)


@pytest.mark.parametrize("memory", [2000, 100_000])
def test_losses_that_are_no_longer_kept_go_plain(memory):
    copied(2_000_000, [Path(0.075, 0.1)] * 4, memory=memory)


@pytest.mark.parametrize("seed", range(12))
def test_receivers_that_want_different_ranges_all_end_with_them(seed):
    pick, source = random.Random(seed), MemorySource(600_000)
    cuts = [sorted(pick.sample(range(MANIFEST, source.size), 2 * pick.choice([1, 5, 60]))) for _ in range(5)]
    wants = [list(zip(each[::2], each[1::2], strict=True)) for each in cuts]
    sinks = [MemorySink(source.size, wanted) for wanted in wants]
    paths = [Path(pick.choice([0.001, 0.05]), pick.choice([0, 0.1, 0.3]), 0.01, 0.02, 0.02) for _ in sinks]
    assert Session(source, sinks, paths, seed=seed).run(60).sender.finished
    for sink, wanted in zip(sinks, wants, strict=True):
        assert all(sink.data[start:end] == source.data[start:end] for start, end in wanted)


@given(st.lists(st.sets(st.integers(0, 39)), min_size=2, max_size=20), st.integers(0, 2**61))
def test_every_receiver_recovers_all_that_it_lost_from_one_round(losses, base):
    data, repairs = random.Random(0).randbytes(400), coding.Repairs(coding.Memory(), 10)
    repairs.recent.add(base, data, 1)
    for receiver, lost in enumerate(losses):
        for index in lost:
            assert not list(
                repairs.take_losses(receiver, base + 10 * index + 3, base + 10 * index + 5, 40, 0)
            )
    repairs.combine(40, 40, 1000, 0)
    sent = [repairs.next(41 + number) for number in range(len(repairs.ready))]
    assert all(len(it.body) <= 10 + coding.room_for_members(len(losses)) for it in sent)
    for lost in losses:
        recent = coding.Recent(coding.Memory())
        for index in set(range(40)) - lost:
            recent.add(base + 10 * index, data[10 * index :][:10])
        found = [it[:2] if it.members == 1 else coding.recover(recent, *it[:2]) for it in sent]
        assert set(found) >= {(base + 10 * index, data[10 * index :][:10]) for index in lost}


@given(st.binary(max_size=30))
def test_a_malformed_repair_gives_nothing(body):
    recovered = coding.recover(coding.Recent(coding.Memory()), 5, body)
    assert recovered == ((5, body[1:]) if len(body) > 1 and not body[0] else None)


def test_a_hosts_streams_share_one_allowance():
    memory = coding.Memory(1_000_000)
    streams = [coding.Recent(memory) for _ in range(4)]
    for number in range(500):
        for recent in streams:
            recent.add(number * 10_000, bytes(10_000))
    kept = [sum(recent.get(number * 10_000, 1) is not None for number in range(500)) for recent in streams]
    assert kept == [24] * 4
    streams[0].clear()
    assert streams[1].capacity == 333_333
