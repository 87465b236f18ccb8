import time

import pytest

from quickcast_app.errors import InputError
from quickcast_app.text.times import format_local_time, format_time, parse_coming_time, parse_time


@pytest.fixture(autouse=True)
def central_europe():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("now", "text", "meant"),
    [
        ("2027-01-10T22:00+01:00", "06:00", "2027-01-11T05:00:00Z"),
        ("2027-01-10T05:59+01:00", "6:00", "2027-01-10T05:00:00Z"),
        ("2027-01-10T06:00+01:00", "06:00", "2027-01-11T05:00:00Z"),
        ("2027-03-27T22:00+01:00", "06:00", "2027-03-28T04:00:00Z"),
        ("2027-10-31T22:00+01:00", "02:30", "2027-11-01T01:30:00Z"),
        ("2027-03-27T22:00+01:00", "8h", "2027-03-28T05:00:00Z"),
        ("2027-01-10T22:00Z", " 2027-07-01 06:00 ", "2027-07-01T04:00:00Z"),
        ("2027-01-10T22:00Z", "2027-10-31t02:30:00z", "2027-10-31T02:30:00Z"),
        ("2027-01-10T22:00Z", "1800000000", "2027-01-15T08:00:00Z"),
        ("2027-01-10T22:00Z", "90", "2027-01-10T22:01:30Z"),
    ],
)
def test_a_coming_time(now, text, meant):
    assert format_time(parse_coming_time(text, parse_time(now))) == meant


@pytest.mark.parametrize(
    ("now", "text", "cause"),
    [
        (
            "2027-10-30T22:00Z",
            "02:30",
            r"comes twice .* 2027-10-31T02:30:00\+02:00 or 2027-10-31T02:30:00\+01:00",
        ),
        ("2027-10-31T02:45+02:00", "02:30", "comes twice"),
        ("2027-03-27T22:00Z", "02:30", "there is no 02:30 on 2027-03-28"),
        ("2027-01-10T22:00Z", "2027-03-28T02:30", "clocks go forward"),
        ("2027-01-10T22:00Z", "24:00", "not a time of day"),
        ("2027-01-10T22:00Z", "2027-03-01", "has no time of day"),
        ("2027-01-10T22:00Z", "1800000000000", "milliseconds"),
        ("2027-01-10T22:00Z", "-2h", "is not a time like"),
        ("2027-01-10T22:00Z", "6am", "is not a time like"),
        ("2027-01-10T22:00Z", "0001-01-01T00:00", "is not a time like"),
    ],
)
def test_a_time_that_is_wrong_or_unclear(now, text, cause):
    with pytest.raises(InputError, match=cause):
        parse_coming_time(text, parse_time(now))


def test_a_local_time_is_shown_in_full():
    assert format_local_time(1800000000) == "Fri 2027-01-15 09:00:00 CET (UTC+0100)"
