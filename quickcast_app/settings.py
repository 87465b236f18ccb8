"""The controller's settings, and how each is read from text. See docs/controller.md."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network
from typing import Any

from quickcast_app.database_url import parse_database
from quickcast_app.errors import InputError, unknown
from quickcast_app.messages import DEFAULT_PORT, KEY_PACKETS
from quickcast_app.notify_urls import Url, parse_prefixes
from quickcast_app.sockets import Endpoint, parse_endpoint
from quickcast_app.text import units

FORMAT_VERSION = 1
MIN_SECRET_LENGTH = 16
_MAX_GROUP_ID = 0xFFFFFF00


@dataclass(frozen=True)
class Settings:
    version: int = FORMAT_VERSION
    topology: str = "gscale"
    partial_topology: bool = False
    link_rate: float | None = None
    scheme: str = "quickcast"
    partitions: int = 2
    partition_factor: float = 1.1
    slot: float = 0.5
    feedback_share: float = 0.03
    yielding: bool = True
    dscp: int = 1  # Lower Effort, of RFC 8622
    wait_limit: float = 600.0
    stall_limit: float = 30.0
    keep_finished: float = 86400.0
    agent_listen: Endpoint = field(default=Endpoint("127.0.0.1", DEFAULT_PORT))
    mtu: int = 1500
    max_mtu: int = 9000
    data_port: int = 6681
    feedback_port: int = 6682
    multicast_prefix: IPv4Network = field(default=IPv4Network("239.192.0.0/14"))
    group_ids: range = range(100_000, 200_000)
    table: int = 0
    priority: int = 40_000
    max_groups: int | None = None
    max_buckets: int | None = None
    plain_flows: bool = False
    audit_interval: float = 5.0
    counter_age: float | None = None
    max_receivers: int = 1000
    max_transfers: int = 50_000
    database: str | None = field(default=None, repr=False)
    advertise: str | None = None
    token: str | None = field(default=None, repr=False)
    notify_urls: tuple[Url, ...] = ()
    notify_secret: str | None = field(default=None, repr=False)
    agent_credentials: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    insecure_openflow: bool = False
    key_packets: int = KEY_PACKETS


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and low <= int(text[:20]) <= high):
            raise InputError(f"{text!r} is not a whole number from {low} to {high}")
        return int(text)

    return parse


def _version(text: str) -> int:
    if text != str(FORMAT_VERSION):
        raise InputError(f"this release reads format {FORMAT_VERSION}, not {text!r}")
    return FORMAT_VERSION


def _factor(text: str) -> float:
    try:
        if not math.isnan(factor := float(text)) and factor > 0:
            return factor
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a number above zero, such as 1.1")


def _slot(text: str) -> float:
    if (slot := units.parse_duration(text)) < 0.01:
        raise InputError(f"{text!r} is below the shortest slot, 10ms")
    return slot


def _feedback_share(text: str) -> float:
    if (share := units.parse_share(text)) > 0.5:
        raise InputError(f"{text!r} would keep more than half of each link free")
    return share


def _multicast_prefix(text: str) -> IPv4Network:
    try:
        prefix = IPv4Network(text)
    except ValueError as error:
        raise InputError(str(error)) from None
    if not prefix.is_multicast or prefix.overlaps(IPv4Network("224.0.0.0/23")):
        raise InputError(f"{text!r} is not a multicast prefix that is free for use, such as 239.192.0.0/14")
    return prefix


def _group_ids(text: str) -> range:
    first, _, last = (part.strip() for part in text.partition("-"))
    if not last:
        raise InputError(f"{text!r} is not a range, such as 100000-199999")
    low = _whole(0, _MAX_GROUP_ID)(first)
    return range(low, _whole(low, _MAX_GROUP_ID)(last) + 1)


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
        raise InputError(f"{text!r} is neither true nor false")
    return text.lower() in ("true", "yes", "on", "1")


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,253}|\[?[0-9a-fA-F.]*(:[0-9a-fA-F.]*){2,7}\]?", text, re.ASCII):
        raise InputError(f"{text[:80]!r} is not a host's name or address; give it with no port or https://")
    return text.strip("[]")


def parse_secret(text: str) -> str:
    if len(text) < MIN_SECRET_LENGTH or not all("!" <= char <= "~" for char in text):
        raise InputError(
            f"it needs at least {MIN_SECRET_LENGTH} ASCII characters and no space; try `openssl rand -hex 32`"
        )
    return text


PATHS = ("topology", "database", "agent_credentials", "tls_cert", "tls_key")
PARSERS: dict[str, Callable[[str], Any]] = {
    "version": _version,
    "topology": str,
    "partial_topology": _flag,
    "link_rate": units.parse_rate,
    "scheme": str,
    "partitions": _whole(1, 10_000),
    "partition_factor": _factor,
    "slot": _slot,
    "feedback_share": _feedback_share,
    "yielding": _flag,
    "dscp": _whole(0, 63),
    "wait_limit": units.parse_duration,
    "stall_limit": units.parse_duration,
    "keep_finished": units.parse_duration,
    "agent_listen": lambda text: parse_endpoint(text, DEFAULT_PORT),
    "mtu": _whole(576, 9216),
    "max_mtu": _whole(576, 9216),
    "data_port": _whole(1024, 65535),
    "feedback_port": _whole(1024, 65535),
    "multicast_prefix": _multicast_prefix,
    "group_ids": _group_ids,
    "table": _whole(0, 254),
    "priority": _whole(1, 65535),
    "max_groups": _whole(1, _MAX_GROUP_ID),
    "max_buckets": _whole(2, 2000),
    "plain_flows": _flag,
    "audit_interval": units.parse_duration,
    "counter_age": units.parse_duration,
    "max_receivers": _whole(1, 65535),
    "max_transfers": _whole(1, 10**7),
    "database": parse_database,
    "advertise": _host,
    "token": parse_secret,
    "notify_urls": parse_prefixes,
    "notify_secret": parse_secret,
    "agent_credentials": str,
    "tls_cert": str,
    "tls_key": str,
    "insecure_openflow": _flag,
    "key_packets": _whole(4096, KEY_PACKETS),
}


def parse_settings(texts: Mapping[str, tuple[str, str]]) -> Settings:
    """`texts` gives each setting's text and where that came from."""
    values = {}
    for name, (text, where) in texts.items():
        if name not in PARSERS:
            raise InputError(f"{where}: {unknown('setting', name, PARSERS)}")
        try:
            values[name] = PARSERS[name](text)
        except InputError as error:
            raise InputError(f"{where}: {name}: {error}") from None
    settings = Settings(**values)
    if settings.data_port == settings.feedback_port:
        raise InputError("data_port and feedback_port must differ")
    if bool(settings.tls_cert) != bool(settings.tls_key):
        raise InputError("tls_cert and tls_key go together")
    if settings.notify_urls and not settings.notify_secret:
        raise InputError("notify_urls needs notify_secret, to sign with; try `openssl rand -hex 32`")
    return settings
