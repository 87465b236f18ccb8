import random

import pytest

from quickcast_app.transport.wire import FRAME_OVERHEAD
from tests.transport.memory import MANIFEST, MemorySink, Path, Session


class Endless:
    stages, size = (MANIFEST,), 10**8

    def held(self, wanted):
        return list(wanted)

    def at_hand(self, wanted, packet):
        return wanted.first()

    def read(self, offset, length):
        return bytes(length)


class Discard(MemorySink):
    def __init__(self):
        super().__init__(Endless.size)
        self.data = type("Nowhere", (), {"__setitem__": lambda *_: None})()


def alone(start, delay=0.005, ceiling=float("inf"), loss=0.0, lose=lambda datagram: False):
    stream = Session(Endless(), [Discard()], [Path(delay, loss)], rate=start, lose=lose)
    stream.sender.go_alone(ceiling, 0)
    return stream


@pytest.mark.parametrize(("starts", "delays"), [((9.7e6, 0), (0.005, 0.005)), ((1e6, 8e6), (0.005, 0.05))])
def test_senders_share_a_bottleneck_about_equally(starts, delays):
    clock, free_at, passed, pick = [0.0], [0.0], [0, 0], random.Random(0)

    def bottleneck(index):
        def lose(datagram):
            """10 Mbit/s, with a queue of 50 ms."""
            if free_at[0] - clock[0] > 0.05:
                return True
            free_at[0] = max(free_at[0], clock[0]) + (len(datagram) + FRAME_OVERHEAD) * 8 / 10e6
            passed[index] += (len(datagram) + FRAME_OVERHEAD) * 8 * (clock[0] > 15)
            return False

        return lose

    streams = [
        alone(start, delay, lose=bottleneck(n))
        for n, (start, delay) in enumerate(zip(starts, delays, strict=True))
    ]
    while clock[0] < 30:
        clock[0] += 0.002
        for stream in pick.sample(streams, 2):
            stream.run(0.002)
    assert 0.75 < passed[0] / passed[1] < 1 / 0.75
    assert sum(passed) / 15 > 0.85 * 10e6


def rate_over_a_second(stream):
    before = stream.sender.sent
    return (stream.run(1).sender.sent - before) * 8


def test_it_keeps_to_its_ceiling_and_obeys_the_next_allotment():
    stream = alone(1e6, ceiling=2e6).run(5)
    assert rate_over_a_second(stream) == pytest.approx(2e6, rel=0.02)
    stream.sender.set_rate(500e3, stream.now)
    assert rate_over_a_second(stream.run(5)) == pytest.approx(500e3, rel=0.03)


def test_it_neither_speeds_up_into_silence_nor_stops_for_a_lossy_link():
    assert alone(1e6, loss=1).run(20).sender.sent * 8 < 20 * 1e6
    assert rate_over_a_second(alone(10e6, loss=0.2).run(20)) >= 0.98 * 10e6 / 20
