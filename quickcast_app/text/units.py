"""Rates, sizes, times and shares as people write them. Rates are bit/s, sizes bytes, times seconds."""

import math
import re
from decimal import Decimal

from quickcast_app.errors import InputError

_QUANTITY = re.compile(r"\s*\+?((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*(\S*)\s*")
_RATE_UNIT = re.compile(r"(?i:([kmgt]i?)?)(?:(b|(?i:bits?)|B|(?i:bytes?))(?i:/s|ps|/sec)?)?")
_SIZE_UNIT = re.compile(r"([kmgtp]i?)?(?:b|bytes?)?", re.IGNORECASE)
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DELAY_POWERS = {"s": 0, "sec": 0, "ms": -3, "msec": -3, "us": -6, "usec": -6, "μs": -6, "ns": -9}
MAX_DELAY = 10.0


def _split(text: str, what: str, examples: str) -> tuple[Decimal, str, InputError]:
    error = InputError(f"{text[:60]!r} is not {what}; write it like {examples}")
    match = _QUANTITY.fullmatch(text) if len(text) < 200 else None
    if not match or not math.isfinite(float(match[1]) * 1e18):
        raise error
    return Decimal(match[1]), match[2], error


def _multiplier(prefix: str | None) -> int:
    if not prefix:
        return 1
    base = 1024 if len(prefix) == 2 else 1000
    return int(base ** ("kmgtp".index(prefix[0].lower()) + 1))


def parse_rate(text: str) -> float:
    number, unit, error = _split(text, "a rate", "10Gbit/s, 10 Mbps or 10M")
    match = _RATE_UNIT.fullmatch(unit)
    if not match:
        raise error
    if match[2] == "B" and unit.endswith("BPS"):
        raise InputError(f"{text!r} could mean bits or bytes; write the unit like Mbit/s or MB/s")
    in_bytes = match[2] == "B" or (match[2] or "").lower().startswith("byte")
    rate = float(number * _multiplier(match[1]) * (8 if in_bytes else 1))
    if rate <= 0:
        raise InputError(f"a rate must be above zero, not {text!r}")
    return rate


def parse_size(text: str) -> int:
    number, unit, error = _split(text, "a size", "20GB, 1.5 GiB or 4096")
    match = _SIZE_UNIT.fullmatch(unit)
    if not match or (not match[1] and number != int(number)):
        raise error
    return round(number * _multiplier(match[1]))


def parse_duration(text: str, zero: bool = False) -> float:
    number, unit, error = _split(text, "a time", "500ms, 30s, 10min or 2h")
    if unit not in _SECONDS:
        raise error
    if number == 0 and not zero:
        raise InputError(f"a time must be above zero, not {text!r}")
    return float(number) * _SECONDS[unit]


def parse_delay(text: str) -> float:
    """A link's one-way delay. It may be zero, and any other needs its unit."""
    if is_negative(text):
        raise InputError(f"a delay cannot be negative, as {text.strip()[:60]!r} is")
    number, unit, error = _split(text, "a delay", "45ms or 250us")
    if number and not unit:
        raise InputError(f"the delay {text.strip()!r} has no unit; write it like {number}ms")
    if (power := _DELAY_POWERS.get(unit.casefold() or "s")) is None:
        raise error
    if (delay := float(number.scaleb(power))) > MAX_DELAY:
        raise InputError(f"the delay {text.strip()!r} is above the limit of {MAX_DELAY:g} s")
    return delay


def is_negative(text: str) -> bool:
    return bool(re.match(r"\s*[-\N{MINUS SIGN}\N{EN DASH}]\s*[0.,]*[1-9]", text))


def parse_share(text: str) -> float:
    """A fraction from 0 to 1, written as `5%` or `0.05`."""
    number, unit, error = _split(text, "a share", "5% or 0.05")
    share = float(number / 100 if unit == "%" else number)
    if unit not in ("", "%") or share > 1:
        raise error
    return share


def _scaled(value: float, unit: str) -> str:
    for prefix in ("", "k", "M", "G", "T"):
        if value < 999.5:
            return f"{value:.3g} {prefix}{unit}"
        value /= 1000
    return f"{value:.3g} P{unit}"


def format_rate(rate: float) -> str:
    return _scaled(rate, "bit/s")


def format_size(size: float) -> str:
    return _scaled(size, "B")


def format_delay(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def format_duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
