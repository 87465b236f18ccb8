"""Coverage-guided fuzzing of all that parses another machine's bytes. Not part of CI.

    .venv/bin/pip install atheris
    .venv/bin/python fuzz/parsers.py -max_total_time=300

Turn each input that it finds into a test.
"""

import contextlib
import os
import sys
import zlib
from collections import Counter

import atheris

with atheris.instrument_imports(include=["quickcast_app"]):
    from quickcast_app import messages
    from quickcast_app.manifest import sketches, version1, version2
    from quickcast_app.manifest.entries import Kind, ManifestError, order
    from quickcast_app.manifest.spool import Scratch, Spool
    from quickcast_app.transport import coding, parcels, wire
    from quickcast_app.transport.ranges import RangeSet
    from quickcast_app.transport.receiver import Receiver
    from quickcast_app.transport.sender import Sender

import msgspec
import zstandard

KEY, SIZE = bytes(32), 100_000
NAMES = [b"", b"a", b"b", b".", b"..", b"/", b"\0", b"a/b", b"a/", b"a/.."]


class Ends:
    """Both a Source and a Sink, which insists that nothing outside its bytes is touched."""

    size, stages, lacking, room, phase = SIZE, (100, 3000), SIZE, wire.MAX_ROOM, wire.Phase.CONTENT
    requests = 0

    def __init__(self):
        self.missing = RangeSet([(0, SIZE)])

    def held(self, wanted):
        return list(wanted)

    def at_hand(self, wanted, packet):
        return wanted.first()

    def read(self, offset, length):
        assert length > 0 and 0 <= offset <= SIZE - length
        return bytes(length)

    def write(self, offset, data):
        self.missing.remove(offset, offset + len(data))
        return True

    def withdraw(self, start, end):
        self.missing.remove(start, end)

    def abandon(self, reason):
        self.phase = wire.Phase.ENDED


def number(source):
    low, span = source.PickValueInList([(0, 3), (0, 2000), (0, SIZE * 2), (0, 2**62), (parcels.LOG, 200)])
    return low + source.ConsumeIntInRange(0, span)


def datagrams(source):
    """Raw bytes never pass the tag, so most inputs are sealed first, as a faulty peer's would be."""
    drops, now = Counter(), 0.0
    sender = Sender(wire.Sealer(1, KEY, 0, drops), Ends(), 2, 1472, drops, now, None, coding.Memory())
    sender.set_rate(1e8, now)
    receiver = Receiver(wire.Sealer(1, KEY, 1, drops), Ends(), 1472, 0.01, drops, coding.Memory())
    while source.remaining_bytes():
        body = source.ConsumeBytes(source.ConsumeIntInRange(0, 48))
        if source.ConsumeBool():
            counts = [number(source) for _ in range(5 + source.ConsumeIntInRange(0, 7))]
            body = msgspec.msgpack.encode(
                [source.ConsumeIntInRange(0, 5), *counts[:5], counts[5:], *(number(source) for _ in range(3))]
            )
        sealer = wire.Sealer(1, KEY, source.ConsumeIntInRange(0, 3), drops)
        sealer.last_number = number(source)
        batch = [(body, len(body) or 1), sealer.seal(source.ConsumeIntInRange(0, 5), body, number(source))]
        now += source.ConsumeIntInRange(0, 255) / 200
        for machine in (sender, receiver):
            machine.receive(batch, now)
            assert all(size <= 1472 for _, size in machine.datagrams(now))
            machine.deadline()
        for peer in sender.peers:
            sender.trouble(peer, 1, now)


def scratch():
    return Scratch(lambda: os.memfd_create("scratch"))


def spooled(data):
    spool = Spool(scratch())
    spool.append(data)
    return spool


def check_listing(listing):
    """No entry may lie outside the destination, under a link, or at another's path."""
    entries = list(listing)
    folders = {entry.path for entry in entries if entry.kind == Kind.FOLDER}
    assert not entries[0].path and len({order(entry.path) for entry in entries}) == len(entries)
    for entry in entries[1:]:
        assert not {b"", b".", b".."} & set(entry.path.split(b"/")) and b"\0" not in entry.path
        assert entry.path.rpartition(b"/")[0] in folders
        assert not entry.leader or entries[entry.number - entry.leader].kind == Kind.FILE
    assert sum(end - start for _, start, end in listing.pieces(0, listing.size)) == listing.size


def manifest_1(source):
    entries = []
    if source.ConsumeBool():
        body = source.ConsumeBytes(source.remaining_bytes())
    else:
        while source.remaining_bytes():
            path = b"/".join(source.PickValueInList(NAMES) for _ in range(source.ConsumeIntInRange(0, 2)))
            detail = b"x" * 32 * source.ConsumeIntInRange(0, 2)
            entries.append([source.ConsumeIntInRange(0, 5), path, 0, 0, number(source), detail])
        body = msgspec.msgpack.encode([1 << 18, entries])
    with contextlib.suppress(ManifestError):
        check_listing(
            version1.decode(b"\1" + zlib.compress(body), sum(it[4] for it in entries), scratch())[0]
        )


def manifest_2(source):
    level, size, small = b"", 0, source.ConsumeIntInRange
    while source.remaining_bytes():
        frame, chunks = [], b""
        for _ in range(small(0, 4)):
            lengths = [number(source) for _ in range(small(0, 2))]
            chunks += b"".join(bytes([small(0, 1)]) * 32 + length.to_bytes(8) for length in lengths)
            length = sum(lengths) if source.ConsumeBool() else number(source)
            place, detail = [small(0, 4), small(0, 3), source.PickValueInList(NAMES)], b"x" * 32 * small(0, 1)
            frame.append([*place, 0, 0, length, detail, len(lengths), small(0, 2), False])
            size += length
        body = msgspec.msgpack.encode(frame) if small(0, 9) else source.ConsumeBytes(small(0, 60))
        level += len(body).to_bytes(4) + body + chunks
    steps = version2.decode(spooled(level), size, scratch())
    try:
        while True:
            next(steps)
    except StopIteration as end:
        check_listing(end.value)
    except ManifestError:
        pass


def root_and_pages(source):
    size, data = number(source), source.ConsumeBytes(source.remaining_bytes())
    with contextlib.suppress(ManifestError):
        starts = version2.Root.decode(b"\2" + data).starts()
        assert starts == sorted(starts)
    with contextlib.suppress(ManifestError):
        assert all(at + length <= size for _, at, length in version2.named_pages(spooled(data), size))
    assert all(at + length <= size for _, at, length in sketches.sketched(data, size))


def parcel(source):
    """A few bytes may stand for very many."""
    repeats, data = source.ConsumeIntInRange(0, 3), source.ConsumeBytes(source.remaining_bytes())
    if repeats:
        data = zstandard.compress(data if repeats < 3 else msgspec.msgpack.encode([(0, data[:9] * 200_000)]))
    with contextlib.suppress(ValueError):
        assert sum(len(part) for _, part in parcels.unpack(data)) <= 1.1 * parcels.MAX_PLAIN_BYTES


def frames(source):
    body = source.ConsumeBytes(source.remaining_bytes())
    for expected in (messages.FromAgent, messages.ToAgent):
        with contextlib.suppress(messages.ProtocolError):
            messages.FrameReader(expected).feed(len(body).to_bytes(4) + body)


TARGETS = (datagrams, manifest_1, manifest_2, root_and_pages, parcel, frames)


def one_input(data):
    if data:
        TARGETS[data[0] % len(TARGETS)](atheris.FuzzedDataProvider(data[1:]))


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
