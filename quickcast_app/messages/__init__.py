"""The protocol between agent and controller: MessagePack frames on one TCP connection, which the agent opens.

Reports are cumulative and commands are idempotent. See docs/protocol.md.
"""

from typing import Annotated, Generic, Literal, TypeVar

import msgspec

VERSION = 1
DEFAULT_PORT = 6680
MAX_FRAME_BYTES = 1 << 25
KEY_PACKETS = 2**28  # about the 390 GB after which RFC 8446, section 5.5, has AES-GCM change its key
UNASKED_MANIFEST_BYTES = 16_000  # saves most transfers a round trip, and costs a replanned one little
# What not every agent of this version can do. The controller asks for each only where `Hello` names it.
STRIPES, MEASURE, ANNOUNCE, MIRROR, RELAY = FEATURES = ("stripes", "measure", "announce", "mirror", "relay")

Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Rate = Annotated[float, msgspec.Meta(ge=0, le=1e18)]
Limit = Annotated[float, msgspec.Meta(gt=0, le=1e18)]
Direction = Literal["forwards", "backwards"]


class ProtocolError(Exception):
    """The other end sent something that is not this protocol."""


class Message(msgspec.Struct, tag=True, frozen=True):
    pass


class Content(msgspec.Struct, frozen=True):
    """In version 2, `manifest_size` and `manifest_digest` are those of the manifest's root.

    A draft has no hashes and only the large files, though `size` is that of all. It is never published.
    """

    size: Count
    manifest_size: Count
    manifest_digest: bytes
    version: Literal[1, 2] = 1
    draft: bool = False


class Selection(msgspec.Struct, frozen=True, omit_defaults=True):
    """Which entries under a path belong to a transfer."""

    exclude: tuple[str, ...] = ()
    files: tuple[bytes, ...] | None = None
    follow_links: bool = False
    within: tuple[bytes, ...] = ()  # the paths of a token, out of which no symbolic link may lead


class Options(msgspec.Struct, frozen=True, omit_defaults=True):
    """What only manifest 2 can do."""

    selection: Selection = Selection()
    delete: bool = False
    max_delete: Count | None = None
    atomic: bool = False
    basis: tuple[bytes, ...] = ()
    compress: bool = False
    purpose: Literal["copy", "verify", "dry_run"] = "copy"


# What a transfer did to an entry, or would do; then what `verify` found.
Change = Literal["failed", "deleted", "changed", "added", "missing", "extra", "content", "type", "attributes"]


class Row(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A line of a receiver's report."""

    path: bytes  # from the agent's root
    size: Count = 0
    detail: str = ""


class Tally(msgspec.Struct, frozen=True):
    counts: dict[Change, Count]  # of the report's rows
    lacked: Count  # bytes of content that had to cross the network


class Channel(msgspec.Struct, frozen=True):
    """Where a stream's datagrams go, and how they are sealed."""

    stream: int
    address: str
    data_port: int
    feedback_port: int
    mtu: int
    key: bytes
    receivers: int
    key_packets: int = KEY_PACKETS  # that its sender and receivers together may seal
    dscp: Annotated[int, msgspec.Meta(ge=0, le=63)] = 0
    max_mtu: int = 0  # that the sender may try, to see whether its tree carries it

    def __repr__(self) -> str:
        return f"Channel({self.stream}, {self.address})"  # the key stays out of logs


# From the agent


class Watch(Message, frozen=True):
    """Comes before `Hello` from an agent that knows several controllers. It waits for `Active`."""

    site: str
    credential: str = ""

    def __repr__(self) -> str:
        return f"Watch({self.site!r})"


class Hello(Message, frozen=True):
    """Opens every connection, with all that the agent still holds from earlier ones."""

    version: int
    site: str
    send_limit: Limit | None = None
    receive_limit: Limit | None = None
    transfers: tuple[str, ...] = ()
    streams: tuple[int, ...] = ()
    credential: str = ""
    features: tuple[str, ...] = ()
    packet_path: Literal["native", "portable"] = "portable"
    relays: bool = False  # it will send on what others have submitted

    def __repr__(self) -> str:
        return f"Hello({self.version}, {self.site!r})"  # the credential stays out of logs


class Prepared(Message, frozen=True):
    transfer: str
    content: Content
    warnings: tuple[str, ...] = ()
    # For a deadline's sake; older agents do not say.
    entries: Count = 0
    manifest_bytes: Count = 0


class Unsendable(Message, frozen=True):
    transfer: str
    reason: str


class Measured(Message, frozen=True):
    question: int
    size: Count = 0
    error: str | None = None


class HoldsNothing(Message, frozen=True):
    """Answers `Expect`, if all of the content would have to be sent."""

    transfer: str


class Holding(Message, frozen=True):
    """Answers `Inventory` with the ranges of the content that it lacks, or with None if it has nothing to send."""

    transfer: str
    gaps: tuple[tuple[Count, Count], ...] | None


class BadChunk(Message, frozen=True):
    """A stream from a host other than the source has brought bytes that are not the source's."""

    stream: int


class Listening(Message, frozen=True):
    stream: int


class Received(Message, frozen=True):
    """With no error, the copy is verified and on disk under its final name."""

    transfer: str
    error: str | None = None
    warnings: tuple[str, ...] = ()
    tally: Tally | None = None


class Listed(Message, frozen=True):
    question: int
    rows: tuple[Row, ...] = ()
    error: str | None = None


class ReceiverReport(msgspec.Struct, frozen=True, array_like=True, gc=False):
    lacking: Count | None  # unknown until the receiver has surveyed what it holds
    intake: Rate = 0.0
    trouble: Literal["quiet", "silent", "starved", "lagging"] | None = None
    packets: Count = 0  # that have reached it or been lost on the way
    lost: Count = 0


class StreamReport(msgspec.Struct, frozen=True, array_like=True, gc=False):
    stream: int
    sent: Count
    repaired: Count
    receivers: tuple[ReceiverReport, ...]
    last: bool = False  # the stream has closed
    unsent: Count | None = None  # of what the receivers have asked for; older agents do not say
    # The greatest share of its allowance that it or a receiver has sealed. Older agents do not say.
    key_used: Annotated[float, msgspec.Meta(ge=0)] | None = None
    # The share of the bytes that compression leaves.
    shrunk_to: Annotated[float, msgspec.Meta(gt=0, le=1)] = 1.0
    frame: Count = 0  # the bytes of a full one on the wire; older agents do not say
    backlog: Count | None = None  # the part of `unsent` that it holds, while it is a relay that lacks some

    def residual(self, most_lacking: int) -> float:
        """In bits. `unsent` is the fresher, since at a low rate a receiver's status may be two seconds old."""
        return (
            8.0 * self.shrunk_to * (most_lacking if self.unsent is None else min(self.unsent, most_lacking))
        )


class Residuals(msgspec.Struct, frozen=True, array_like=True, gc=False):
    streams: tuple[int, ...] = ()
    bits: tuple[Annotated[float, msgspec.Meta(ge=0, le=2.0**66)], ...] = ()


class Report(Message, frozen=True):
    streams: tuple[StreamReport, ...]
    dropped: dict[str, Count] = {}
    held_up: dict[str, str] = {}  # each transfer that this host is keeping waiting just now, and why
    steady: Residuals = Residuals()  # the streams that `Rates.stride` lets it leave out


# From the controller


class Active(Message, frozen=True):
    """Answers `Watch`, as soon as this controller is the active one."""

    epoch: int


class Welcome(Message, frozen=True):
    address: str  # the agent's own, on the network of switches
    slot: float
    stall_limit: float
    epoch: int = 0


class Refused(Message, frozen=True):
    reason: str


class Prepare(Message, frozen=True):
    """Asks the source for the manifest of `path` or, with no path, of `size` generated bytes."""

    transfer: str
    path: bytes | None
    size: int = 0
    checksum: bool = False
    version: Literal[1, 2] = 1
    selection: Selection = Selection()
    same_as: Content | None = None  # what some receivers have been sent, in the other version
    head_start: bool = False  # if there is much to hash, answer with a draft first


class Expect(Message, frozen=True):
    """Lets a receiver look at what it holds while the source is still reading."""

    transfer: str
    path: bytes
    checksum: bool
    options: Options


class Inventory(Message, frozen=True):
    transfer: str


class Measure(Message, frozen=True):
    """Asks for the size of a file or folder, which is not read."""

    question: int
    path: bytes
    selection: Selection = Selection()


class ListFiles(Message, frozen=True):
    """Asks for some rows of one kind from a transfer's report."""

    question: int
    transfer: str
    change: Change
    skip: Count
    limit: Annotated[int, msgspec.Meta(ge=1, le=1000)]


class Announce(Message, frozen=True):
    """Asks for `token` in a datagram, by which the controller finds the host's switch, port and address."""

    token: bytes
    group: str
    port: int
    address: str | None = None  # to send it from, if the host has it; otherwise from every interface


class Receive(Message, frozen=True):
    transfer: str
    content: Content
    path: bytes | None  # none for generated bytes
    checksum: bool
    channel: Channel
    origin: int  # this receiver's number in the stream, from 1
    feedback_share: float
    options: Options = Options()
    relayed: bool = False  # its sender is not the source


class Send(Message, frozen=True):
    """The stream stays silent until it is given a rate."""

    transfer: str
    channel: Channel
    ceiling: Limit | None = None  # for the rate that it finds by itself while there is no controller
    beside: int | None = None  # a stream to the same receivers, with which it divides the bytes
    compress: bool = False
    draft: bool = False
    relayed: bool = False  # this host is not the source
    direction: Direction | None = None  # if another stream sends to its receivers from the other end
    forwarded: bool = False  # one of its receivers relays what it sends


class Rates(Message, frozen=True):
    rates: dict[int, float]  # bit/s on the wire, by stream
    stride: Annotated[int, msgspec.Meta(ge=1)] = 1  # slots between a steady stream's full reports


class CloseStream(Message, frozen=True):
    stream: int


class Forget(Message, frozen=True):
    transfer: str


Question = Measure | ListFiles
Answer = Measured | Listed
FromAgent = (
    Watch
    | Hello
    | Prepared
    | Unsendable
    | HoldsNothing
    | Holding
    | BadChunk
    | Listening
    | Received
    | Report
    | Answer
)
ToAgent = (
    Active
    | Welcome
    | Refused
    | Prepare
    | Expect
    | Inventory
    | Announce
    | Receive
    | Send
    | Rates
    | CloseStream
    | Forget
    | Question
)

_Expected = TypeVar("_Expected")


def encode(message: Message) -> bytes:
    body = msgspec.msgpack.encode(message)
    return len(body).to_bytes(4) + body


class FrameReader(Generic[_Expected]):
    """Turns a connection's bytes into messages of the `expected` union."""

    def __init__(self, expected: object) -> None:
        self._decoder = msgspec.msgpack.Decoder(expected)
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[_Expected]:
        self._buffer += data
        messages = []
        while len(self._buffer) >= 4:
            length = int.from_bytes(self._buffer[:4])
            if length > MAX_FRAME_BYTES:
                raise ProtocolError("it does not speak QuickCast's agent protocol")
            if len(self._buffer) < 4 + length:
                break
            try:
                messages.append(self._decoder.decode(self._buffer[4 : 4 + length]))
            except (ValueError, RecursionError) as error:
                raise ProtocolError(f"it sent a malformed message: {error}") from None
            del self._buffer[: 4 + length]
        return messages
