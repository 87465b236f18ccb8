"""Coverage-guided fuzzing of all that parses another machine's bytes. Not part of CI.

    .venv/bin/pip install atheris
    .venv/bin/python fuzz/parsers.py -max_total_time=300

Turn each input that it finds into a test.
"""

import contextlib
import sys
import zlib
from collections import Counter

import atheris

with atheris.instrument_imports(include=["quickcast_app"]):
    from quickcast_app import messages
    from quickcast_app.transport import wire
    from quickcast_app.transport.manifest import Entry, EntryKind, Manifest, ManifestError
    from quickcast_app.transport.ranges import RangeSet
    from quickcast_app.transport.receiver import Receiver
    from quickcast_app.transport.sender import Sender

import msgspec

KEY, SIZE = bytes(32), 100_000
NAMES = [b"", b"a", b"b", b".", b"..", b"/", b"\0", b"a/b", b"a/", b"a/.."]


class Ends:
    """Both a Source and a Sink, which insists that nothing outside its bytes is touched."""

    size, manifest_size, lacking, room, phase = SIZE, 100, SIZE, wire.MAX_ROOM, wire.Phase.CONTENT

    def __init__(self):
        self.missing = RangeSet([(0, SIZE)])

    def at_hand(self, wanted):
        return wanted.first()

    def read(self, offset, length):
        assert length > 0 and 0 <= offset <= SIZE - length
        return bytes(length)

    def write(self, offset, data):
        self.missing.remove(offset, offset + len(data))
        return True

    def withdraw(self, start, end):
        self.missing.remove(start, end)


def number(source):
    return source.ConsumeIntInRange(0, source.PickValueInList([3, 2000, SIZE * 2, 2**62]))


def datagrams(source):
    """Raw bytes never pass the tag, so most inputs are sealed first, as a faulty peer's would be."""
    drops, now = Counter(), 0.0
    sender = Sender(wire.Sealer(1, KEY, 0, drops), Ends(), 2, 1472, drops, now)
    sender.set_rate(1e8, now)
    receiver = Receiver(wire.Sealer(1, KEY, 1, drops), Ends(), 1472, 0.01, drops)
    while source.remaining_bytes():
        body = source.ConsumeBytes(source.ConsumeIntInRange(0, 48))
        if source.ConsumeBool():
            counts = [number(source) for _ in range(5 + source.ConsumeIntInRange(0, 7))]
            body = msgspec.msgpack.encode([source.ConsumeIntInRange(0, 5), *counts[:5], counts[5:]])
        sealer = wire.Sealer(1, KEY, source.ConsumeIntInRange(0, 3), drops)
        sealer.last_number = number(source)
        batch = [body, sealer.seal(source.ConsumeIntInRange(0, 5), body, number(source))]
        now += source.ConsumeIntInRange(0, 255) / 200
        for machine in (sender, receiver):
            machine.receive(batch, now)
            assert all(len(datagram) <= 1472 for datagram in machine.datagrams(now))
            machine.deadline()
        for peer in sender.peers:
            sender.trouble(peer, 1, now)


def manifest(source):
    if source.ConsumeBool():
        encoded = b"\1" + zlib.compress(source.ConsumeBytes(source.remaining_bytes()))
    else:
        entries = []
        while source.remaining_bytes():
            path = b"/".join(source.PickValueInList(NAMES) for _ in range(source.ConsumeIntInRange(0, 2)))
            kind, detail = source.PickValueInList(list(EntryKind)), b"x" * 32 * source.ConsumeIntInRange(0, 2)
            entries.append(Entry(kind, path, 0, 0, number(source), detail))
        encoded = b"\1" + zlib.compress(msgspec.msgpack.encode([2, entries]))
    with contextlib.suppress(ManifestError):
        decoded = Manifest.decode(encoded)
        folders = {entry.path for entry in decoded.entries if entry.kind == EntryKind.FOLDER}
        for entry in decoded.entries[1:]:
            assert not {b"", b".", b".."} & set(entry.path.split(b"/"))
            assert entry.path.rpartition(b"/")[0] in folders
        assert sum(end - start for _, start, end in decoded.pieces(0, decoded.size)) == decoded.size


def frames(source):
    body = source.ConsumeBytes(source.remaining_bytes())
    for expected in (messages.FromAgent, messages.ToAgent):
        with contextlib.suppress(messages.ProtocolError):
            messages.FrameReader(expected).feed(len(body).to_bytes(4) + body)


def one_input(data):
    if data:
        (datagrams, manifest, frames)[data[0] % 3](atheris.FuzzedDataProvider(data[1:]))


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
