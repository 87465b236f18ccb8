"""The native packet path against the portable one."""

import os
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quickcast_app.packets import native, portable
from tests.transport.memory import split

KEY, STREAM = bytes(range(32)), 0x80000007
LAST = 2**64 - 1
numbers = st.sampled_from([0, 1, 2**32 - 2, 2**63, LAST - 400]) | st.integers(0, LAST - 400)
origins = st.sampled_from([0, 0, 1, 65_535])
kinds = st.sampled_from([1, 1, 1, 2, 255])


@given(
    st.binary(min_size=32, max_size=32),
    kinds,
    st.integers(0, 2**32 - 1),
    origins,
    numbers,
    numbers,
    st.data(),
)
def test_both_seal_the_same_datagrams(key, kind, stream, origin, number, offset, data):
    what = (
        key,
        kind,
        stream,
        origin,
        number,
        offset,
        data.draw(st.binary(max_size=400)),
        data.draw(st.integers(1, 99)),
    )
    assert native.seal(*what) == portable.seal(*what)


@st.composite
def traffic(draw):
    """Trains that mostly follow each other, with damage of every kind."""
    trains, number, offset = [], draw(numbers), draw(numbers)
    for _ in range(draw(st.integers(0, 6))):
        payload, body = draw(st.sampled_from([7, 7, 7, 8, 30])), draw(st.binary(max_size=35))
        body += bytes(-len(body) % payload * draw(st.sampled_from([0, 1, 1, 1])))
        train = bytearray(
            portable.seal(KEY, draw(kinds), STREAM, draw(origins), number, offset, body, payload)
        )
        number += len(split([(train, payload + 40)])) + draw(st.sampled_from([0, 0, 0, 0, 1]))
        offset += len(body)
        for _ in range(draw(st.sampled_from([0, 0, 1, 2]))):
            train[draw(st.integers(0, len(train) - 1))] ^= 1 << draw(st.integers(0, 7))
        end = draw(st.none() | st.none() | st.integers(0, len(train)))
        trains.append((bytes(train[:end]), payload + 40 + draw(st.sampled_from([0] * 9 + [-9, 1]))))
    return trains


@settings(max_examples=1000)
@given(traffic())
def test_both_give_the_same_verdicts(trains):
    assert native.unseal(KEY, STREAM, trains) == portable.unseal(KEY, STREAM, trains)


@pytest.mark.parametrize("path", [native, portable])
def test_a_run_ends_at_a_forgery_and_where_numbers_wrap(path):
    def sealed(number, body):
        return path.seal(KEY, 1, STREAM, 0, number, 100 + 2 * (number % 10), body, 2), 42

    forged = bytes(sealed(3, b"xx")[0][:-1]) + b"?", 42
    trains = [sealed(1, b"aabb"), forged, sealed(4, b"dd"), sealed(5, b"e")]
    assert path.unseal(KEY, STREAM, trains) == (
        [(1, 0, 1, 102, b"aabb", 2), (1, 0, 4, 108, b"dde", 2)],
        0,
        0,
        1,
    )
    wrapped = [(path.seal(KEY, 1, STREAM, 0, number, at, b"x", 1), 41) for number, at in ((LAST, 0), (0, 1))]
    assert len(path.unseal(KEY, STREAM, wrapped)[0]) == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda: native.seal(KEY[:16], 1, 1, 0, 1, 0, b"x", 1),
        lambda: native.seal(KEY, 1, 1, 0, 1, 0, b"x", 0),
        lambda: native.unseal(KEY, 1, [(b"x", 0)]),
        lambda: native.unseal(KEY, 1, [(b"x", 1), (b"x", 2**31)]),
    ],
)
def test_the_native_path_refuses_sizes_that_it_cannot_hold(call):
    with pytest.raises(ValueError):
        call()


@pytest.mark.parametrize(
    ("before", "variable", "said"),
    [
        ("", "", "native "),
        ("", "portable", "portable QUICKCAST_PACKET_PATH says so"),
        ("sys.modules['quickcast_app.packets.native'] = None", "", "portable the C extension was not built"),
    ],
)
def test_the_native_path_is_the_default(before, variable, said):
    script = (
        f"import sys\n{before}\nfrom quickcast_app import packets as p\nprint(p.PATH, p.WHY_PORTABLE, end='')"
    )
    environment = os.environ | {"QUICKCAST_PACKET_PATH": variable}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == said
