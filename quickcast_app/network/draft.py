"""What a reader has found in a file so far. It checks what every format has in common."""

import re
import statistics
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.network.fields import is_rate, parse_field
from quickcast_app.network.topology import ASSUMED_CAPACITY, Link, SiteDetails, Topology
from quickcast_app.text.units import format_rate

_SUSPICIOUSLY_SLOW = 200e3  # bit/s; such numbers were probably meant as Mbit/s
_CAPITAL_B = re.compile(r"B(?![iIyY])")


class Draft:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.sites: dict[str, SiteDetails] = {}
        self.notes: list[str] = []
        self.default_capacity: float | None = None
        # Published data sets have gaps. In a file that a person wrote, a gap is more likely a slip.
        self.may_lack_capacities = False
        self._doubts: set[str] = set()
        self._links: list[Link] = []
        self._without_capacity: dict[int, int] = {}  # the line of each such link, by its index
        self._claims: dict[Hashable, tuple[str, int]] = {}
        self._ports: dict[tuple[str, str], tuple[int, int]] = {}

    def error(self, line: int, cause: object) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    @contextmanager
    def at(self, line: int) -> Iterator[None]:
        """Adds the file and the line to an InputError."""
        try:
            yield
        except InputError as error:
            raise self.error(line, error) from None

    def field(self, line: int, name: str, text: str) -> Any:
        """A field's value. A rate that may not be what its writer meant is pointed out, once for each kind."""
        with self.at(line):
            value = parse_field(name, text := text.strip())
        if is_rate(name):
            if _CAPITAL_B.search(text):
                self._doubt("a capital B means bytes", line, text, value)
            elif text[-1].isdigit() and value < _SUSPICIOUSLY_SLOW:
                self._doubt("a rate with no unit is in bit/s", line, text, value)
        return value

    def _doubt(self, rule: str, line: int, text: str, rate: float) -> None:
        if rule not in self._doubts:
            self._doubts.add(rule)
            self.notes.append(f"{rule}, so {text!r} on line {line} is {format_rate(rate)}")

    def add_site(self, line: int, name: str, **fields: Any) -> None:
        if name in self.sites:
            raise self.error(line, f"site {name!r} is listed twice")
        for one, other in (("latitude", "longitude"), ("x", "y")):
            if (one in fields) != (other in fields):
                raise self.error(line, f"site {name!r} needs both {one} and {other}, or neither")
        details = self.sites[name] = SiteDetails(**fields)
        if details.datapath_id:
            self._claim(line, f"datapath id {details.datapath_id}", repr(name))
        if details.host_address:
            self._claim(line, f"host address {details.host_address}", repr(name))
        if details.host_port:
            self._claim(line, f"port {details.host_port} of {name!r}", "its host")

    def add_link(self, line: int, source: str, target: str, **fields: Any) -> None:
        link = Link(source, target, **fields)
        if "capacity" not in fields:
            self._without_capacity[len(self._links)] = line
        self._links.append(link)
        for site, neighbour, port in ((source, target, link.source_port), (target, source, link.target_port)):
            if port is None or site == neighbour:
                continue
            self._claim(line, f"port {port} of {site!r}", f"the link to {neighbour!r}")
            first_port, first_line = self._ports.setdefault((site, neighbour), (port, line))
            if first_port != port:
                raise self.error(
                    line,
                    f"{site!r} already reaches {neighbour!r} on port {first_port} (line {first_line}). A tree "
                    "uses one port to a neighbour, so bond parallel links and give the bond's port",
                )

    def _claim(self, line: int, what: str, owner: str) -> None:
        first_owner, first_line = self._claims.setdefault(what, (owner, line))
        if first_owner != owner:
            raise self.error(line, f"{what} is already given to {first_owner} (line {first_line})")

    def finish(self) -> Topology:
        if self._without_capacity:
            capacity = self.default_capacity or self._assume_capacity()
            for index in self._without_capacity:
                self._links[index] = replace(self._links[index], capacity=capacity)
        details = {site: each for site, each in self.sites.items() if each != SiteDetails()}
        return Topology.build(
            self.path.stem, self._links, self.sites, self.notes, details, self.default_capacity
        )

    def _assume_capacity(self) -> float:
        known = [link.capacity for i, link in enumerate(self._links) if i not in self._without_capacity]
        if not known:
            self.notes.append(f"no capacities given; assuming {format_rate(ASSUMED_CAPACITY)} on every link")
            return ASSUMED_CAPACITY
        if not self.may_lack_capacities:
            raise self.error(
                min(self._without_capacity.values()), "this link has no capacity, though others do"
            )
        median = statistics.median_low(known)
        self.notes.append(
            f"{len(self._without_capacity)} of {len(self._links)} links have no capacity; "
            f"assuming {format_rate(median)}, the median of the others"
        )
        return median
