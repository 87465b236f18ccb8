from collections import Counter

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from quickcast_app.transport import wire
from quickcast_app.transport.ranges import RangeSet
from quickcast_app.transport.wire import Kind, Phase, Sealer

KEY = bytes(range(32))
counts = st.integers(0, 2**62)


def test_a_datagram_is_laid_out_as_the_protocol_page_says():
    datagram = Sealer(0x01020304, KEY, 5, Counter()).seal(Kind.DATA, b"hello", offset=0x0A0B)
    header = bytes.fromhex("01 01 01020304 0005 0000000000000001 0000000000000a0b")
    assert datagram == header + AESGCM(KEY).encrypt(header[4:16], b"hello", header)


@given(st.sampled_from(Kind), st.binary(max_size=200), counts, st.data())
def test_a_datagram_opens_only_if_no_bit_has_changed(kind, body, offset, data):
    drops = Counter()
    datagram = Sealer(7, KEY, 3, drops).seal(kind, body, offset)
    opener = Sealer(7, KEY, 0, drops)
    assert opener.open(datagram) == (kind, 3, 1, offset, body)
    flipped = bytearray(datagram)
    flipped[data.draw(st.integers(0, len(datagram) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    assert opener.open(bytes(flipped)) is None
    assert opener.open(datagram[: data.draw(st.integers(0, len(datagram) - 1))]) is None
    assert drops.total() == 2


def test_each_kind_of_bad_datagram_is_counted():
    drops = Counter()
    opener = Sealer(7, KEY, 1, drops)
    for datagram in (
        b"short",
        Sealer(8, KEY, 0, drops).seal(Kind.DATA),
        Sealer(7, bytes(32), 0, drops).seal(Kind.DATA),
    ):
        assert opener.open(datagram) is None
    assert drops == {"truncated": 1, "stray": 1, "forged": 1}


@given(st.lists(st.tuples(counts, counts), max_size=100), counts, st.sampled_from([548, 1472]))
def test_a_status_survives_and_fits(pairs, count, datagram_size):
    missing = RangeSet(map(sorted, pairs)).after(0, wire.ranges_per_status(datagram_size))
    body = wire.encode_status(Phase.CONTENT, count, count, count, missing)
    assert wire.decode_status(body).missing() == missing
    assert len(body) + wire.OVERHEAD <= datagram_size


def test_the_largest_status_fits():
    step = 2**40
    missing = [((2 * n + 1) * step, (2 * n + 2) * step) for n in range(wire.ranges_per_status(1472))]
    assert len(wire.encode_status(Phase.CONTENT, step, step, step, missing)) + wire.OVERHEAD <= 1472


def test_a_malformed_status_is_none():
    for body in (
        b"",
        b"\x95\x09\x00\x00\x00\x90",
        b"\x95\x02\xff\x00\x00\x90",
        b"\x96\x02\0\0\0\x90" + b"\x91" * 9999,
    ):
        assert wire.decode_status(body) is None
