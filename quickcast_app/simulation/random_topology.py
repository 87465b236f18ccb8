"""The paper's Random topology, of any size."""

import re
from dataclasses import dataclass

import numpy as np

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology

MOST_LINKS = 200_000


@dataclass(frozen=True)
class RandomTopology:
    """A ring through the sites in random order, so that each has two links, and random links beyond that."""

    sites: int = 50
    links: int = 150
    delay: float = 0.0  # of each link

    def __post_init__(self) -> None:
        most = min(self.sites * (self.sites - 1) // 2, MOST_LINKS)
        if not 3 <= self.sites <= MOST_LINKS:
            raise InputError(f"a random topology needs from 3 to {MOST_LINKS:,} sites, not {self.sites:,}")
        if not self.sites <= self.links <= most:
            raise InputError(
                f"a random topology of {self.sites:,} sites needs from {self.sites:,} to {most:,} links, "
                f"not {self.links:,}"
            )

    @classmethod
    def named(cls, name: str) -> "RandomTopology | None":
        """Reads `random` or `random:SITES:LINKS`. None if the name is of another kind."""
        if name.lower().partition(":")[0] != "random":
            return None
        if not (match := re.fullmatch(r"(?i:random)(?::([0-9]{1,9}):([0-9]{1,9}))?", name)):
            raise InputError(f"write {name[:60]!r} as random or random:SITES:LINKS, like random:50:150")
        return cls(int(match[1]), int(match[2])) if match[1] else cls()

    def draw(self, seed: int) -> Topology:
        random = np.random.default_rng([seed, *b"topology"])
        ring = random.permutation(self.sites).tolist()
        pairs = {frozenset(pair) for pair in zip(ring, ring[1:] + ring[:1], strict=True)}
        while len(pairs) < self.links:
            if len(pair := frozenset(random.integers(self.sites, size=2).tolist())) == 2:
                pairs.add(pair)
        return Topology.build(
            "random", (Link(f"dc{a + 1}", f"dc{b + 1}", delay=self.delay) for a, b in pairs)
        )
