import random

import pytest
import zstandard

from quickcast_app.transport import parcels
from quickcast_app.transport.parcels import LOG, Inbox
from tests.transport.memory import MANIFEST, MemorySink, MemorySource, Path, Session


class PackingSource(MemorySource):
    def __init__(self, size):
        super().__init__(size)
        self.data = bytes(byte % 4 for byte in self.data)

    def at_hand(self, wanted, packet):
        ranges = [(start, min(end, start + 20_000)) for start, end in wanted.after(0, 5)]
        return parcels.pack([(start, self.data[start:end]) for start, end in ranges]) or ranges[0]


@pytest.mark.parametrize("seed", range(15))
def test_receivers_with_different_needs_and_losses_each_get_their_bytes(seed):
    pick, source = random.Random(seed), PackingSource(400_000)
    cuts = sorted(pick.sample(range(MANIFEST, source.size), 600))
    needs = [[(MANIFEST, source.size)], list(zip(cuts[::2], cuts[1::2], strict=True))]
    sinks = [MemorySink(source.size, ranges) for ranges in needs]
    paths = [Path(pick.uniform(0.001, 0.05), loss=pick.choice([0, 0.05]), jitter=0.002) for _ in sinks]
    session = Session(source, sinks, paths, seed=seed).run()
    for sink, ranges in zip(sinks, needs, strict=True):
        assert all(sink.data[start:end] == source.data[start:end] for start, end in ranges)
    assert session.sender.finished and session.sender.sent < 0.5 * source.size


def test_a_receiver_that_falls_behind_the_log_asks_again(monkeypatch):
    monkeypatch.setattr(parcels, "WINDOW", 30_000)
    source = PackingSource(1_000_000)
    sinks = [MemorySink(source.size) for _ in range(2)]
    session = Session(source, sinks, [Path(), Path(0.1, loss=0.3)]).run()
    assert [sink.data == source.data for sink in sinks] == [True, True]
    assert session.ended_at[0] < session.ended_at[1]


@pytest.mark.parametrize(
    "packed",
    [
        zstandard.compress(bytes(10**8)),
        zstandard.ZstdCompressor(write_content_size=False).compress(bytes(10**8)),
        zstandard.compress(b"\xdd\xff\xff\xff\xff"),
        zstandard.compress(b"\x91\x92\xff\xc4\x00"),
        b"junk",
    ],
    ids=["bomb", "bomb of no stated size", "endless list", "negative gap", "junk"],
)
def test_a_harmful_parcel_is_refused(packed):
    inbox = Inbox()
    inbox.add(LOG, len(packed).to_bytes(4) + packed)
    assert inbox.ready
    with pytest.raises(ValueError, match=r"."):
        inbox.unpack_next()


def test_no_offset_makes_a_receiver_keep_more_than_its_window():
    inbox = Inbox()
    inbox.add(LOG + 2**50, b"far")
    inbox.expect(LOG, LOG + 2**60)
    assert inbox.missing.size < 1.2 * parcels.WINDOW
