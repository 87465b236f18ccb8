import pytest

from quickcast_app.errors import InputError
from quickcast_app.text import units


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("10Gbit/s", 1e10),
        ("10 Mbps", 1e7),
        ("10M", 1e7),
        ("10mbit", 1e7),
        ("2.5Gb/s", 2.5e9),
        ("1e6", 1e6),
        ("1500", 1500),
        ("10MB/s", 8e7),
        ("1 MiB/s", 8 * 2**20),
    ],
)
def test_rates(text, rate):
    assert units.parse_rate(text) == rate


@pytest.mark.parametrize(
    ("text", "size"), [("20GB", 20 * 10**9), ("1.5 GiB", 3 * 2**29), ("0", 0), ("4.1kb", 4100)]
)
def test_sizes(text, size):
    assert units.parse_size(text) == size


def test_times_and_shares():
    assert [units.parse_duration(text) for text in ("500ms", "2", "10min", "7d")] == [0.5, 2, 600, 604800]
    assert [units.parse_share(text) for text in ("5%", "0.05", "100%", "0")] == [0.05, 0.05, 1, 0]


@pytest.mark.parametrize(
    "parse", [units.parse_rate, units.parse_size, units.parse_duration, units.parse_share]
)
@pytest.mark.parametrize("text", ["", "-1", "fast", "nan", "inf", "1e999", "10 furlongs", "1,5", "1 2"])
def test_nonsense_is_refused_by_name(parse, text):
    with pytest.raises(InputError, match=repr(text)):
        parse(text)


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (units.parse_rate, "0"),
        (units.parse_rate, "10MBPS"),
        (units.parse_size, "1.5"),
        (units.parse_share, "5"),
    ],
)
def test_doubtful_values_are_refused(parse, text):
    with pytest.raises(InputError):
        parse(text)


def test_formatting_never_shows_an_exponent():
    assert [units.format_size(size) for size in (0, 999, 999_700, 1_234_567)] == [
        "0 B",
        "999 B",
        "1 MB",
        "1.23 MB",
    ]
