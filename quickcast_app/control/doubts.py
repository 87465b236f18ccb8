"""Bounds how many promises are booked again at each tick because their streams lag or have slowed.

A busy controller makes many senders seem slow, and booking them all again would keep it busy.
"""

from collections.abc import Iterable
from itertools import islice

from quickcast_app.control.model import Transfer

PER_TICK = 10


class Doubts:
    def __init__(self) -> None:
        self._line: dict[Transfer, None] = {}
        self._called: set[Transfer] = set()

    def tick(self, doubted: Iterable[Transfer]) -> set[Transfer]:
        """Those whose turn it is. One that is in the line already keeps its place."""
        self._line |= dict.fromkeys(doubted)
        self._called = set(islice(self._line, PER_TICK))
        for transfer in self._called:
            del self._line[transfer]
        return self._called

    def has_turn(self, transfer: Transfer) -> bool:
        """Or else it is in the line."""
        if len(self._called) < PER_TICK:
            self._called.add(transfer)
        elif transfer not in self._called:
            self._line[transfer] = None
        return transfer in self._called

    def forget(self, transfer: Transfer) -> None:
        self._line.pop(transfer, None)
