"""The API's documents. Rates are bit/s, sizes bytes, and times seconds since 1970."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

State = Literal["pending", "running", "paused", "done", "failed", "cancelled"]
ENDED = ("done", "failed", "cancelled")
MAX_SIZE = 1 << 60


class TransferRequest(Struct, forbid_unknown_fields=True, omit_defaults=True):
    source: str
    receivers: list[str]
    path: str | None = None
    dest: str | None = None
    size: Annotated[int, Meta(ge=0, le=MAX_SIZE)] | str | None = None
    max_rate: Annotated[float, Meta(gt=0, le=1e18)] | str | None = None
    checksum: bool = False


class Receiver(Struct):
    site: str
    state: State
    delivered: int
    error: str | None
    finished: float | None


class Stream(Struct):
    tree: list[tuple[str, str]]
    group_id: int
    address: str
    rate: float
    loss: float
    sent: int
    repaired: int


class Partition(Struct):
    receivers: list[str]
    streams: list[Stream]


class Transfer(Struct):
    id: str
    state: State
    reason: str | None
    source: str
    path: str | None
    dest: str | None
    size: int | None
    max_rate: float | None
    submitted: float
    started: float | None
    finished: float | None
    sent: int
    repaired: int
    warnings: list[str]
    receivers: list[Receiver]
    partitions: list[Partition]


class TransferPage(Struct):
    transfers: list[Transfer]
    next: str | None


class Site(Struct):
    name: str
    datapath_id: int
    host_address: str
    switch_connected: bool
    agent_connected: bool
    dropped: dict[str, int]


class Link(Struct):
    source: str
    target: str
    capacity: float
    up: bool


class Network(Struct):
    name: str
    sites: list[Site]
    links: list[Link]


class Port(Struct):
    number: int
    neighbour: str | None
    host: bool


class Bucket(Struct):
    port: Port | None
    group: int | None
    packets: int
    bytes: int


class Group(Struct):
    group_id: int
    type: str
    transfer: str | None
    address: str | None
    in_port: Port | None
    packets: int
    bytes: int
    buckets: list[Bucket]


class GroupTable(Struct):
    site: str
    groups: list[Group]


class Health(Struct):
    status: Literal["ok", "degraded"]
    trouble: str | None
    framework: str
    topology: str
    scheme: str
    sites: int
    switches: int
    links_down: int
    agents: int
    awaited_agents: list[str]
