"""Sorting and joining more records than memory holds."""

import heapq
import struct
from collections.abc import Iterator

from quickcast_app.manifest.spool import Records, Scratch
from quickcast_app.slices import RECORD_COST, Steps

_RUN_BYTES = 1 << 23
_OBJECT_BYTES = 48  # what Python adds to each record
_MOST_RUNS = 48
_FEW_KEYS = 50_000
_KEY = 16
_CLAIM = struct.Struct(f">{_KEY}s?QQ")  # key, whether it is wanted, address, size
_MATCH = struct.Struct(">QQQ")

REPEAT = 1 << 62  # added to an origin that is itself wanted


class Sorter:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._unsorted: list[bytes] = []
        self._bytes = 0
        self._runs: list[Records[bytes]] = []

    def __bool__(self) -> bool:
        return bool(self._unsorted or self._runs)

    def __iter__(self) -> Iterator[bytes]:
        self._unsorted.sort()
        while len(self._runs) > _MOST_RUNS:
            self._runs = [*self._runs[_MOST_RUNS:], self._stored(heapq.merge(*self._runs[:_MOST_RUNS]))]
        return heapq.merge(*self._runs, self._unsorted) if self._runs else iter(self._unsorted)

    def add(self, record: bytes) -> None:
        self._unsorted.append(record)
        self._bytes += len(record) + _OBJECT_BYTES
        if self._bytes >= _RUN_BYTES:
            self._unsorted.sort()
            self._runs.append(self._stored(iter(self._unsorted)))
            self._unsorted, self._bytes = [], 0

    def _stored(self, records: Iterator[bytes]) -> Records[bytes]:
        run = Records(self._scratch, bytes)
        for record in records:
            run.append(record)
        run.spool.release()
        return run


class Matcher:
    """Finds where each wanted thing is held. Say first all that is wanted, and then what is held.

    Keys are cut short, so what is fetched from a match must be checked.
    """

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._claims = Sorter(scratch)
        self._keys: set[bytes] | None = set()  # while they are few, nothing else that is held need be sorted

    def __bool__(self) -> bool:
        return bool(self._claims)

    def want(self, key: bytes, address: int, size: int) -> None:
        self._claims.add(_CLAIM.pack(key, True, address, size))
        if self._keys is not None:
            self._keys.add(key)
            if len(self._keys) > _FEW_KEYS:
                self._keys = None

    def hold(self, key: bytes, origin: int) -> None:
        if self._keys is None or key in self._keys:
            self._claims.add(_CLAIM.pack(key, False, origin, 0))

    def matches(self, repeats: bool = False, once: bool = False) -> Steps[Iterator[tuple[int, int, int]]]:
        """The address, size and origin of each match, by address.

        With `repeats`, what nobody holds is matched with its first wanted address. With `once`, a key serves once.
        """
        found, last, origin = Sorter(self._scratch), b"", -1
        claims, self._claims, self._keys = self._claims, Sorter(self._scratch), set()
        for count, claim in enumerate(claims):
            key, wanted, address, size = _CLAIM.unpack(claim)
            if key != last:
                last, origin = key, address
                if wanted:
                    origin = REPEAT + address if repeats else -1
            elif wanted and origin >= 0:
                found.add(_MATCH.pack(address, size, origin))
                origin = -1 if once else origin
            if not count % 1024:
                yield 1024 * RECORD_COST
        return map(_MATCH.unpack, found)
