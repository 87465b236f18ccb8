import random
import threading
from collections import Counter

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from quickcast_app.agent.threads import new_crew
from quickcast_app.transport import wire
from quickcast_app.transport.ranges import RangeSet
from quickcast_app.transport.wire import Kind, Phase, Sealer
from tests.transport.memory import split

KEY = bytes(range(32))
counts = st.integers(0, 2**62)


def test_a_datagram_is_laid_out_as_the_protocol_page_says():
    datagram, _ = Sealer(0x01020304, KEY, 5, Counter()).seal(Kind.DATA, b"hello", offset=0x0A0B)
    header = bytes.fromhex("01 01 01020304 0005 0000000000000001 0000000000000a0b")
    assert datagram == header + AESGCM(KEY).encrypt(header[4:16], b"hello", header)


@given(st.sampled_from(Kind), st.binary(max_size=200), counts, st.data())
def test_a_datagram_opens_only_if_no_bit_has_changed(kind, body, offset, data):
    drops = Counter()
    datagram, size = Sealer(7, KEY, 3, drops).seal(kind, body, offset)
    opener = Sealer(7, KEY, 0, drops)
    assert opener.open([(datagram, size)]) == [(kind, 3, 1, offset, body, len(body))]
    flipped = bytearray(datagram)
    flipped[data.draw(st.integers(0, len(datagram) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assert not opener.open([(bytes(flipped), size)])
    assert not opener.open([(datagram[: data.draw(st.integers(0, size - 1))], size)])
    assert drops.total() == 2


@pytest.mark.parametrize("workers", [2, 3, 4])
def test_several_workers_seal_and_open_what_one_does(workers):
    data, threads = random.Random(0).randbytes(1_100_001), set()

    def spread(work, shares):
        return new_crew(workers).map(lambda share: threads.add(threading.get_ident()) or work(share), shares)

    alone, shared = (
        Sealer(7, KEY, 0, Counter(), crew=crew) for crew in (wire.ALONE, wire.Crew(workers, spread))
    )
    trains = shared.seal_data(data, 5, 1432)
    assert len(trains) == workers and len(threads) > 1
    assert split(trains) == split(alone.seal_data(data, 5, 1432)) and shared.last_number == alone.last_number
    assert b"".join(run[4] for run in shared.open(trains)) == data


def test_each_kind_of_bad_datagram_is_counted():
    drops = Counter()
    opener = Sealer(7, KEY, 1, drops)
    for train in (
        (b"short", 5),
        Sealer(8, KEY, 0, drops).seal(Kind.DATA),
        Sealer(7, bytes(32), 0, drops).seal(Kind.DATA),
    ):
        assert not opener.open([train])
    assert drops == {"truncated": 1, "stray": 1, "forged": 1}


@given(st.lists(st.tuples(counts, counts), max_size=100), counts, st.sampled_from([548, 1472]))
def test_a_status_survives_and_fits(pairs, count, datagram_size):
    missing = RangeSet(map(sorted, pairs)).after(0, wire.ranges_per_status(datagram_size))
    body = wire.encode_status(wire.Status(Phase.CONTENT, *[count] * 5, wire.to_steps(missing)))
    assert wire.decode_status(body).missing() == missing
    assert len(body) + wire.OVERHEAD <= datagram_size


@pytest.mark.parametrize("size", [548, 1472, 8972])
def test_the_largest_status_fits(size):
    status = wire.Status(
        Phase.CONTENT, *[2**40] * 5, [2**40] * 2 * wire.ranges_per_status(size), 2**61, 2**31, 9216, True
    )
    assert len(wire.encode_status(status)) + wire.OVERHEAD <= size


def test_a_malformed_status_is_none():
    assert wire.decode_status(bytes.fromhex("97 02 0000000000 90")) is not None
    for text in ("", "97 09 0000000000 90", "97 02 ff00000000 90", "98 02 0000000000 90" + "91" * 99_999):
        assert wire.decode_status(bytes.fromhex(text)) is None
