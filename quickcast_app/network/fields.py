"""The values that a file may give for a site, a host or a link, read from text and written back."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal
from ipaddress import IPv4Address
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.network.topology import HostDetails, Link, SiteDetails
from quickcast_app.text.numbers import decimal_point, exact_decimal, parse_number
from quickcast_app.text.units import parse_delay, parse_rate, parse_share

MAX_NAME_BYTES = 80
_MAX_PORT = 0xFFFFFF00  # OFPP_MAX


def parse_name(text: str, kind: str = "site") -> str:
    name = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ").strip()
    if not name:
        raise InputError(f"a {kind}'s name is empty")
    if not name.isprintable() or len(name.encode()) > MAX_NAME_BYTES:
        raise InputError(f"{kind} {name[:60]!r} must be printable text of at most {MAX_NAME_BYTES} bytes")
    return name


def _rate(text: str) -> float:
    return parse_rate(decimal_point(text))


def _delay(text: str) -> float:
    return parse_delay(decimal_point(text))


def _share(text: str) -> float:
    if share := parse_share(text.replace(",", ".")):
        return share
    raise InputError("a share must be above zero; leave out a link that transfers may not use")


def _port(text: str) -> int:
    # A spreadsheet or pandas writes 2.0 in a column that has empty cells.
    match = re.fullmatch(r"([0-9]{1,10})([.,]0+)?", text)
    if not match or not 1 <= int(match[1]) <= _MAX_PORT:
        raise InputError(f"{text[:60]!r} is not an OpenFlow port number, which is from 1 to {_MAX_PORT}")
    return int(match[1])


def _datapath_id(text: str) -> int:
    """Sixteen digits are hexadecimal, because that is how switches and Ryu print them."""
    if re.fullmatch(r"[1-9][0-9]{15}", text):
        raise InputError(
            f"{text} could be hexadecimal or decimal; write 0x{text}, or {int(text):#x} for the decimal"
        )
    if re.fullmatch(r"0x[0-9a-f]{1,16}|[0-9a-f]{16}|([0-9a-f]{2}:){7}[0-9a-f]{2}", text.lower()):
        number = int(text.replace(":", ""), 16)
    else:
        number = int(text) if re.fullmatch(r"[1-9][0-9]{0,19}", text) else 0
    if not 0 < number < 2**64:
        raise InputError(
            f"{text[:60]!r} is not a datapath id; write it like 26, 0x1a or 000000000000001a, above zero"
        )
    return number


def _host_address(text: str) -> str:
    try:
        address = IPv4Address(text)
    except ValueError:
        raise InputError(f"{text[:60]!r} is not an IPv4 address like 10.0.0.1") from None
    if address.is_multicast or address.is_unspecified or address.is_reserved:
        raise InputError(f"{text} cannot be the address of a host")
    return str(address)


Parsers = dict[str, Callable[[str], Any]]
NETWORK_FIELDS: Parsers = {"default_capacity": _rate}
HOST_FIELDS: Parsers = {"uplink": _rate, "downlink": _rate, "host_address": _host_address, "host_port": _port}
SITE_FIELDS: Parsers = {
    "latitude": lambda text: parse_number(text, 90),
    "longitude": lambda text: parse_number(text, 180),
    "x": parse_number,
    "y": parse_number,
    "uplink": _rate,
    "downlink": _rate,
    "datapath_id": _datapath_id,
    "host_address": _host_address,
    "host_port": _port,
}
LINK_FIELDS: Parsers = {
    "capacity": _rate,
    "capacity_back": _rate,
    "share": _share,
    "delay": _delay,
    "source_port": _port,
    "target_port": _port,
}
_PARSERS = NETWORK_FIELDS | SITE_FIELDS | LINK_FIELDS


def parse_field(name: str, text: str) -> Any:
    try:
        return _PARSERS[name](text)
    except InputError as error:
        raise InputError(f"{error} (in {name})") from None


def is_rate(name: str) -> bool:
    return _PARSERS[name] is _rate


def field_text(name: str, value: Any) -> str:
    """Text for people, from which `parse_field` gives exactly `value`."""
    if is_rate(name):
        power = min(max(Decimal(repr(value)).adjusted() // 3, 0), 4)
        return f"{exact_decimal(value, -3 * power)} {('', 'k', 'M', 'G', 'T')[power]}bit/s"
    if name == "delay":
        return f"{exact_decimal(value, 3)}ms"
    if name == "share":
        return f"{exact_decimal(value, 2)}%"
    return hex(value) if name == "datapath_id" and value > 9999 else str(value)


def given_fields(item: Link | SiteDetails | HostDetails) -> dict[str, Any]:
    """The fields that a file must state, because they are not what leaving them out would give."""
    return {
        field.name: value
        for field in fields(item)
        if field.name in _PARSERS
        and ((value := getattr(item, field.name)) != field.default or field.name == "capacity")
    }
