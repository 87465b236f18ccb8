"""Finds a place for each site's name, clear of the sites, the other names and, where it can be, the links."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quickcast_app.network.layout import Points

# From the site to the name's centre, the likeliest first.
_DIRECTIONS = np.array(
    [
        (1, 0),
        (-1, 0),
        (0, -1),
        (0, 1),
        (1, -1),
        (-1, -1),
        (1, 1),
        (-1, 1),
        (0.5, -1),
        (-0.5, -1),
        (0.5, 1),
        (-0.5, 1),
    ]
)


class Label(NamedTuple):
    site: Points
    radius: float  # of the site's mark
    size: Points  # width and height


def place_labels(labels: Sequence[Label], sites: Points, ink: Points, canvas: Points) -> list[Points | None]:
    """The centre of each label, or None where there is no room. Earlier ones choose first.

    `sites` has the x, y and radius of every mark, and `ink` has points all along the links.
    """
    centres = np.full((len(labels), 2), np.inf)
    halves = np.array([label.size / 2 for label in labels]).reshape(-1, 2)
    for _ in range(2):  # the second time round, each can make way for those that came after it
        for index, label in enumerate(labels):
            centres[index], half = np.inf, halves[index]
            gap = (label.radius + 1.5) * _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
            choices = label.site + gap + _DIRECTIONS * half
            reach = 2 * half + 3 * label.radius + 12
            near_ink = ink[(np.abs(ink - label.site) < reach).all(axis=1)]
            others = sites[(np.abs(sites[:, :2] - label.site) < reach).all(axis=1)]
            others = others[(others[:, :2] != label.site).any(axis=1)]
            blocked = _hits(choices, centres, half + halves + (1.5, 0))
            blocked += _hits(choices, others[:, :2], half + others[:, 2:])
            blocked += ((choices < half) | (choices > canvas - half)).any(axis=1)
            # A name that touches another site could be taken for that site's.
            cost = _hits(choices, near_ink, half) + 4 * _hits(
                choices, others[:, :2], half + others[:, 2:] + 4
            )
            best = np.argmin(1e6 * blocked + cost + 0.1 * np.arange(len(choices)))
            if not blocked[best]:
                centres[index] = choices[best]
    return [centre if np.isfinite(centre[0]) else None for centre in centres]


def _hits(choices: Points, points: Points, within: Points) -> Points:
    counts: Points = (np.abs(choices[:, None] - points) < within).all(axis=2).sum(axis=1)
    return counts
