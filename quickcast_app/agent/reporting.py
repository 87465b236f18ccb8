"""Shortens each slot's report while the controller is busy. Of a steady stream it needs only the residual."""

from collections.abc import Container, Iterable

from quickcast_app import messages as m

_FRESH_KEY = 0.5  # of its allowance; past that the controller must see when to renew it


class Reporter:
    """With a `stride` of n, a stream is told of in full in every n-th slot, and whenever it has news."""

    def __init__(self) -> None:
        self.stride = 1
        self._slots = 0
        self._states: dict[int, object] = {}  # by stream, as of the last slot

    def shorten(
        self, reports: Iterable[m.StreamReport], in_full: Container[int] = ()
    ) -> tuple[tuple[m.StreamReport, ...], m.Residuals]:
        full, steady, earlier = [], {}, self._states
        self._slots, self._states = self._slots + 1, {}
        for report in reports:
            state = self._states[report.stream] = (
                _steady_state(report) if self.stride > 1 and report.stream not in in_full else None
            )
            if state and state == earlier.get(report.stream) and (self._slots + report.stream) % self.stride:
                steady[report.stream] = report.residual(max([it.lacking or 0 for it in report.receivers]))
            else:
                full.append(report)
        return tuple(full), m.Residuals(tuple(steady), tuple(steady.values()))


def _steady_state(report: m.StreamReport) -> list[tuple[bool, bool, int]] | None:
    if (
        report.backlog is not None
        or (report.key_used or 0) > _FRESH_KEY
        or any(it.trouble or it.lacking is None for it in report.receivers)
    ):
        return None
    return [(it.lacking == 0, it.packets == 0, it.lost) for it in report.receivers]
