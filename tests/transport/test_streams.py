import bisect
import itertools
import random

import pytest

from quickcast_app.transport import wire
from quickcast_app.transport.wire import Kind, Phase
from tests.transport.memory import DATAGRAM, MANIFEST, MemorySink, MemorySource, Path, Session, as_trains

PAYLOAD = DATAGRAM - wire.OVERHEAD


def session(size, paths, **options):
    source = MemorySource(size)
    return source, Session(source, [MemorySink(source.size) for _ in paths], paths, **options)


def copied(size, paths, **options):
    source, stream = session(size, paths, **options)
    stream.run()
    assert stream.sender.finished
    assert all(sink.data == source.data for sink in stream.sinks)
    return stream


def ideal_seconds(size, rate=10e6):
    return size / PAYLOAD * 1514 * 8 / rate


def busiest_queue(sent, rate):
    """The longest queue that these datagrams would make at a link of this rate."""
    longest = queue = before = 0
    for time, datagram in sent:
        queue = max(0, queue - (time - before) * rate / 8) + len(datagram) + wire.FRAME_OVERHEAD
        longest, before = max(longest, queue), time
    return longest


@pytest.mark.parametrize("size", [0, 1, PAYLOAD - 1, PAYLOAD, PAYLOAD + 1, 500_000])
def test_without_loss_each_byte_is_sent_once(size):
    stream = copied(size, [Path(), Path(delay=0.05), Path(delay=0.15)])
    assert stream.sender.repaired == 0
    assert sum(len(d) - wire.OVERHEAD for _, d in stream.sent) == MANIFEST + size


def test_losing_only_the_last_packet_costs_one_repair():
    size, lost = 10 * PAYLOAD + 5, []

    def lose_tail_once(datagram):
        return len(datagram) == wire.OVERHEAD + 5 and not lost and not lost.append(datagram)

    stream = copied(size, [Path(), Path()], lose=lose_tail_once)
    assert (len(lost), stream.sender.repaired) == (1, 5)


@pytest.mark.parametrize("rate", [1e6, 10e6, 20e6, 1e9])
def test_the_pace_is_the_allotted_rate(rate):
    stream = copied(min(int(rate / 4), 20_000_000), [Path()], rate=rate)
    data = [(time, d) for time, d in stream.sent if len(d) == DATAGRAM]
    assert len(data) * 1514 * 8 / (data[-1][0] - data[0][0]) == pytest.approx(rate, rel=0.02)
    assert rate > 20e6 or busiest_queue(stream.sent, rate) < 30_000


def test_a_late_wake_up_does_not_overflow_a_small_queue():
    _, stream = session(2_000_000, [Path()], rate=20e6)
    stream.run(0.2).now += 0.5
    assert busiest_queue(stream.run().sent, 20e6) < 30_000


def test_a_new_rate_takes_hold_at_once_and_zero_is_silent():
    _, stream = session(5_000_000, [Path()])
    sent = []
    for rate in (10e6, 2e6, 0, 8e6):
        before = stream.sender.sent
        stream.sender.set_rate(rate, stream.now)
        sent.append((stream.run(1).sender.sent - before) * 8)
    assert sent == pytest.approx([10e6, 2e6, 0, 8e6], rel=0.02)


def test_twenty_receivers_that_lose_the_same_packets_cost_one_repair_each():
    chance, lost = random.Random(1), []

    def lose(datagram):
        return chance.random() < 0.05 and not lost.append(len(datagram) - wire.OVERHEAD)

    stream = copied(3_000_000, [Path(delay=0.002 * n) for n in range(1, 21)], lose=lose)
    assert stream.sender.repaired == sum(lost) > 100_000
    assert stream.feedback_bytes < 0.02 * stream.sender.sent
    assert busiest_queue(stream.sent, 10e6) < 30_000


@pytest.mark.parametrize("rate", [10e6, 100e6])
def test_a_long_lossy_path_that_reorders_and_duplicates(rate):
    size = int(rate * 0.4)
    stream = copied(size, [Path(delay=0.14, jitter=0.02, loss=0.2, duplicates=0.05)], rate=rate)
    assert stream.sender.repaired < 0.28 * size  # a fifth lost, again and again, comes to a quarter
    assert stream.now < ideal_seconds(size, rate) / 0.8 + 5
    assert stream.feedback_bytes < 0.02 * stream.sender.sent
    assert stream.drops["replayed"] > 0


def test_reordering_alone_is_soon_not_taken_for_loss():
    assert copied(3_000_000, [Path(delay=0.05, jitter=0.03)]).sender.repaired < 60_000


def test_only_what_some_receiver_lacks_is_sent():
    source = MemorySource(1_000_000)
    wants = [[(10_000, 20_000)], [(15_000, 30_000), (900_000, 900_001)], []]
    stream = Session(source, [MemorySink(source.size, wanted) for wanted in wants], [Path()] * 3).run()
    assert sum(len(d) - wire.OVERHEAD for _, d in stream.sent) == MANIFEST + 20_001
    for sink, wanted in zip(stream.sinks, wants, strict=True):
        assert all(sink.data[start:end] == source.data[start:end] for start, end in wanted)


def test_a_silent_receiver_delays_the_others_briefly_and_is_named():
    _, stream = session(500_000, [Path(), Path(loss=1)])
    stream.run(40)
    assert stream.ended_at[0] < ideal_seconds(500_000) + 2.1
    assert [stream.sender.trouble(peer, 30, stream.now) for peer in stream.sender.peers] == [None, "silent"]


def test_a_small_mtu_is_told_from_a_dead_path():
    _, stream = session(100_000, [Path(mtu=1400)], rate=1e6)
    (peer,) = stream.sender.peers
    assert stream.sender.trouble(peer, 10, stream.run(9).now) is None
    assert stream.sender.trouble(peer, 10, stream.run(3).now) == "starved"


def test_a_stream_that_waits_for_a_rate_has_not_stalled():
    _, stream = session(100_000, [Path()], rate=0)
    (peer,) = stream.sender.peers
    assert stream.sender.trouble(peer, 10, stream.run(100).now) is None
    stream.sender.set_rate(1e6, stream.now)
    assert stream.sender.trouble(peer, 10, stream.now) is None


def test_a_slow_reader_is_named_and_lossy_ones_are_not():
    _, stream = session(10_000_000, [Path(), Path(loss=0.2), Path(intake=1e6)])
    stream.run(2.5)
    assert [stream.sender.trouble(peer, 30, stream.now) for peer in stream.sender.peers] == [
        None,
        None,
        "lagging",
    ]
    assert stream.sender.peers[2].intake * 1514 * 8 == pytest.approx(1e6, rel=0.15)


@pytest.mark.parametrize(("delay", "overrun"), [(0.001, 0), (0.05, 12_500_000)])
def test_a_lone_slow_reader_is_kept_busy_and_not_overrun(delay, overrun):
    """But for what a long path holds at first, before the reader's pace can be known."""
    stream = copied(40_000_000, [Path(delay, intake=100e6, buffer=wire.MAX_ROOM * 1.25)], rate=1e9)
    assert stream.sender.repaired <= overrun
    assert stream.now < ideal_seconds(40_000_000, 100e6) + 6 * delay


def test_a_long_fast_path_is_full_from_the_first_answer_on():
    rate, round_trip = 1e9, 0.15  # which hold twice the receiver's room
    _, stream = session(50_000_000, [Path(delay=round_trip / 2)], rate=rate)
    sent = stream.run(2 * round_trip).sender.sent
    assert 8 * sent / round_trip > 0.9 * rate
    assert 8 * (stream.run(round_trip).sender.sent - sent) / round_trip > 0.9 * rate


def test_a_long_path_does_not_cap_the_rate():
    _, stream = session(120_000_000, [Path(delay=0.15)], rate=300e6)
    before = stream.run(2).sender.sent
    assert (stream.run(1).sender.sent - before) * 8 == pytest.approx(300e6, rel=0.02)


def test_replays_change_nothing_and_are_counted():
    source, old = session(50_000, [Path()])
    old.run()
    _, stream = session(50_000, [Path()])
    stream.receivers[0].receive(as_trains(datagram for _, datagram in old.sent), 0)
    assert (stream.sinks[0].phase, stream.drops) == (Phase.MANIFEST, {"stray": len(old.sent)})
    stream.run()
    assert stream.sinks[0].data == source.data
    stream.receivers[0].receive(as_trains(datagram for _, datagram in stream.sent[:20]), stream.now)
    assert stream.drops["replayed"] == 20


def test_a_replayed_nak_causes_no_repair():
    _, stream = session(50_000, [Path()])
    naks, receive = [], stream.sender.receive
    stream.sender.receive = lambda datagrams, now: (naks.extend(datagrams), receive(datagrams, now))
    stream.run(until=lambda: stream.sinks[0].lacking < 10_000 and stream.sinks[0].phase == Phase.CONTENT)
    receive(list(naks), stream.now)
    assert stream.drops["replayed"] == len(naks) > 0
    assert stream.run().sender.repaired == 0


@pytest.mark.parametrize("seed", range(25))
def test_any_network_gives_identical_copies_within_the_rate(seed):
    pick = random.Random(seed)
    paths = [
        Path(*(pick.choice([0, pick.uniform(0, most)]) for most in (0.15, 0.3, 0.05, 0.2, 0.1)))
        for _ in range(pick.randint(1, 5))
    ]
    rate = pick.choice([1e6, 10e6])
    stream = copied(pick.randint(0, 300_000), paths, rate=rate, seed=seed)
    assert busiest_queue(stream.sent, rate) < 30_000
    numbers = [datagram[6:16] for _, datagram in stream.sent]
    assert len(set(numbers)) == len(numbers)


def test_a_sender_that_waits_probes_ever_more_rarely():
    _, stream = session(1000, [Path(loss=1)])
    probes = [time for time, datagram in stream.run(20).sent if datagram[1] == Kind.PROBE]
    assert all(b - a >= 0.99 for a, b in itertools.pairwise(probes[bisect.bisect(probes, 8) :]))
    assert 15 < len(probes) < 35


@pytest.mark.parametrize("loss", [0, 1])
def test_after_a_long_spell_at_a_tiny_rate_only_a_dead_path_has_stalled(loss):
    _, stream = session(10_000_000, [Path(delay=0.05, loss=loss)], rate=10)
    (peer,) = stream.sender.peers
    stream.run(40).sender.set_rate(1e6, stream.now)
    troubles = [stream.sender.trouble(peer, 30, stream.run(0.01).now) for _ in range(400)]
    assert not {"silent", "starved"} & set(troubles[:250])
    assert troubles[-1] == ("silent" if loss else None)


@pytest.mark.parametrize(("rate", "loss"), [(100, 0), (2000, 0), (1e6, 1)])
def test_a_receiver_is_quiet_only_if_it_has_been_asked(rate, loss):
    _, stream = session(10_000_000, [Path(delay=0.05, loss=loss)], rate=rate)
    troubles = {stream.sender.trouble(stream.sender.peers[0], 30, stream.run(0.1).now) for _ in range(200)}
    assert troubles == ({None, "quiet"} if loss else {None})


def test_a_rate_that_keeps_changing_does_not_hide_a_dead_path():
    _, stream = session(100_000, [Path(loss=1)])
    for rate in [20e3, 100e3] * 16:
        stream.sender.set_rate(rate, stream.now)
        stream.run(1)
    assert stream.sender.trouble(stream.sender.peers[0], 30, stream.now) == "silent"


class SlowDisk(MemorySink):
    """As an agent's: it takes somewhat more than it has offered room for, and refuses the rest."""

    backlog = 0

    @property
    def room(self):
        return max(0, min(wire.MAX_ROOM, 2 * wire.MAX_ROOM - self.backlog))

    def write(self, offset, data):
        if self.backlog > 3 * wire.MAX_ROOM:
            return False
        self.backlog += len(data)
        return super().write(offset, data)


@pytest.mark.parametrize("delay", [0.0002, 0.02])
def test_a_receiver_whose_disk_has_stopped_is_sent_no_more(delay):
    source = MemorySource(40_000_000)
    sink = SlowDisk(source.size)
    stream = Session(source, [sink], [Path(delay)], rate=2e9).run(0.4)
    sent = stream.sender.sent
    assert stream.run(1).sender.sent - sent < 10 * DATAGRAM
    sink.backlog = -source.size
    assert stream.run(2).sender.finished and sink.data == source.data
