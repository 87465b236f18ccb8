from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quickcast_app import messages as m

CHANNEL = m.Channel(1, "239.192.0.1", 6681, 6682, 1500, b"a secret key", 2)
SENT = [m.Prepare("id", b"\xff\n"), m.Send("id", CHANNEL), m.Rates({1: 2.5e6}), m.Forget("id")]


@given(st.lists(st.integers(0, 400)))
def test_frames_survive_any_chopping(cuts):
    data, reader = b"".join(map(m.encode, SENT)), m.FrameReader(m.ToAgent)
    bounds = [0, *sorted(cuts), len(data)]
    assert [got for start, end in pairwise(bounds) for got in reader.feed(data[start:end])] == SENT


def test_version_1_is_as_the_protocol_page_says():
    body = b"\x83\xa4type\xa5Hello\xa7version\x01\xa4site\xa3dc1"
    assert m.FrameReader(m.FromAgent).feed(len(body).to_bytes(4) + body) == [m.Hello(1, "dc1")]


@pytest.mark.parametrize(
    "data", [b"GET / HTTP/1.1\r\n", b"\0\0\0\1\xc1", m.encode(m.Forget("the wrong way"))]
)
def test_anything_else_is_a_protocol_error(data):
    with pytest.raises(m.ProtocolError):
        m.FrameReader(m.FromAgent).feed(data)


def test_a_key_is_never_printed():
    assert "secret" not in repr(SENT)
