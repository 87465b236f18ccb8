"""A history of rates as users get it. See docs/rates.md."""

from typing import Annotated, Any

from msgspec import Meta, Struct

VERSION = 1
COLUMNS = ("transfer", "stream", "partition", "source", "receivers", "start", "end", "allotted", "delivered")
MOST_SAMPLES, FEWEST_SAMPLES = 4096, 32  # the bounds of what one transfer is allowed

_Offset = Annotated[float, Meta(description="seconds after `origin`")]
_Rate = Annotated[float, Meta(description="bit/s, as the mean from `start` to `end`")]


class RateSample(Struct, gc=False):
    """One slot, or several that were merged. `delivered` is the mean over the stream's receivers."""

    start: _Offset
    end: _Offset
    allotted: _Rate
    delivered: _Rate


class StreamRates(Struct):
    """A transfer's streams and partitions are numbered from 1. Stripes have the same partition."""

    transfer: str
    stream: int
    partition: int
    source: str
    receivers: list[str]
    tree: list[tuple[str, str]]
    samples: list[RateSample]


class RateHistory(Struct):
    """`origin` is when the transfer was submitted, in seconds since 1970, and null for a simulation.

    Nothing is known of the time before `recorded_from`, which is 0 unless the controller has restarted.
    `omitted_streams` counts the replaced streams for which there was no room.
    """

    version: int
    origin: float | None
    slot: Annotated[float, Meta(description="seconds")]
    recorded_from: _Offset
    omitted_streams: int
    streams: list[StreamRates]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each sample, as in the CSV file."""
        rows = []
        for it in self.streams:
            stream = it.transfer, it.stream, it.partition, it.source, ";".join(it.receivers)
            for sample in it.samples:
                values = *stream, sample.start, sample.end, sample.allotted, sample.delivered
                rows.append(dict(zip(COLUMNS, values, strict=True)))
        return rows
