import pytest

from quickcast_app.transport.wire import Kind
from tests.transport.memory import Path
from tests.transport.test_streams import session

SIZE, JUMBO = 8_000_000, 8972


def trying(paths, rate=200e6):
    source, stream = session(SIZE, paths, rate=rate)
    stream.sender.jumbo.largest = JUMBO
    return source, stream


def largest_data(source, stream):
    assert stream.run().sender.finished and all(sink.data == source.data for sink in stream.sinks)
    return max(len(datagram) for _, datagram in stream.sent if datagram[1] == Kind.DATA)


@pytest.mark.parametrize(
    ("mtus", "rate", "largest"),
    [((9000, 9216), 200e6, JUMBO), ((9000, 4000), 200e6, 1472), ((9000,), 50e6, 1472)],
)
def test_a_fast_stream_grows_its_datagrams_if_every_path_carries_them(mtus, rate, largest):
    assert largest_data(*trying([Path(mtu=mtu) for mtu in mtus], rate)) == largest


def test_large_datagrams_are_coded_too_and_use_the_key_up_sooner():
    source, stream = trying([Path(mtu=9000, loss=0.03)] * 4)
    assert largest_data(source, stream) > 8900
    assert any(datagram[1] == Kind.CODED and len(datagram) > 8900 for _, datagram in stream.sent)
    assert stream.sender._sealer.allowance < 2**28 / 6


def test_a_path_that_stops_carrying_them_sends_the_stream_back():
    source, stream = trying([Path(mtu=9000), Path(mtu=9000)])
    stream.run(until=lambda: stream.sender.frame > 9000)
    stream.paths[1].mtu = 1500
    assert largest_data(source, stream) > 8900 and stream.sender.frame <= 1514 and stream.now < 4
