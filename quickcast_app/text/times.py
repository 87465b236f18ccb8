"""Moments in time, as people write and read them."""

import re
from datetime import UTC, datetime, timedelta

from quickcast_app.errors import InputError
from quickcast_app.text.units import parse_duration

LATEST = 1e11  # seconds since 1970, in the year 5138; a count of milliseconds is beyond it
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?", re.ASCII)
_EPOCH = re.compile(r"\d{10,}(\.\d*)?", re.ASCII)


def format_time(time: float) -> str:
    """In RFC 3339."""
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def format_local_time(time: float) -> str:
    return datetime.fromtimestamp(time).astimezone().strftime("%a %Y-%m-%d %H:%M:%S %Z (UTC%z)")


def parse_time(given: float | str) -> float:
    """Seconds since 1970, or RFC 3339."""
    if isinstance(given, str):
        moment = _dated(given)
        if moment is None or moment.tzinfo is None:
            problem = "has no time zone" if moment else "is not a time"
            raise InputError(f"{given[:60]!r} {problem}; write it like 2027-03-01T06:00:00Z or with +01:00")
        given = moment.timestamp()
    if not 0 <= given <= LATEST:
        raise InputError(
            f"{given:.0f} is no time in seconds since 1970{'; is it milliseconds?' * (given > 0)}"
        )
    return given


def parse_coming_time(text: str, now: float) -> float:
    """Also the next 06:00 in the local zone, a local date and time, or a while from now."""
    text = text.strip()
    if _EPOCH.fullmatch(text):
        return parse_time(float(text))
    if clock := _CLOCK.fullmatch(text):
        hour, minute, second = (int(part or 0) for part in clock.groups())
        if hour > 23 or minute > 59 or second > 59:
            raise InputError(f"{text!r} is not a time of day from 00:00 to 23:59")
        today = datetime.fromtimestamp(now).replace(hour=hour, minute=minute, second=second, microsecond=0)
        return _local(today if max(_readings(today)) > now else today + timedelta(days=1))
    if "-" in text[1:] and (moment := _dated(text)):
        if ":" not in text:
            raise InputError(f"{text[:60]!r} has no time of day; write it like {moment:%Y-%m-%d}T06:00")
        return parse_time(moment.timestamp() if moment.tzinfo else _local(moment))
    try:
        return parse_time(now + parse_duration(text))
    except InputError:
        raise InputError(f"{text[:60]!r} is not a time like 06:00, 2h or 2027-03-01T06:00") from None


def _dated(text: str) -> datetime | None:
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        return None
    return moment if 1 < moment.year < 9999 else None


def _readings(local: datetime) -> tuple[float, float]:
    """They differ in the hour that a change of the clocks repeats or skips."""
    return local.replace(fold=0).timestamp(), local.replace(fold=1).timestamp()


def _local(moment: datetime) -> float:
    first, second = _readings(moment)
    if first > second:
        raise InputError(f"there is no {moment:%H:%M} on {moment:%Y-%m-%d}, as the clocks go forward")
    if first < second:
        both = " or ".join(datetime.fromtimestamp(it).astimezone().isoformat() for it in (first, second))
        raise InputError(
            f"{moment:%H:%M} comes twice on {moment:%Y-%m-%d}, as the clocks go back; give {both}"
        )
    return first
