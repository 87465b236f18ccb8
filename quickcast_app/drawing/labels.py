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
        *((x * side, y) for x in (1, 0.5) for y in (-1, 1) for side in (1, -1)),
    ]
)
_HEADINGS = _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
_GAPS = (1.5, 12.0, 24.0, 38.0, 56.0)  # between the mark and the name; a line bridges all but the first
_LEADER_COST = 1.2  # for each point of its length, in dots of links that a nearer name would cover


class Label(NamedTuple):
    site: Points
    radius: float  # of the site's mark
    size: Points  # width and height


class Place(NamedTuple):
    centre: Points
    leader: Points | None  # the two ends of a line from the site, where the name is not beside it


def place_labels(labels: Sequence[Label], sites: Points, ink: Points, canvas: Points) -> list[Place | None]:
    """The place of each label, or None where there is no room. Earlier ones choose first.

    `sites` has the x, y and radius of every mark, and `ink` has points all along the links.
    """
    places: list[Place | None] = [None] * len(labels)
    centres = np.full((len(labels), 2), np.inf)
    halves = np.array([label.size / 2 for label in labels]).reshape(-1, 2)
    gaps = np.repeat(_GAPS, len(_DIRECTIONS))
    directions, headings = (np.tile(each, (len(_GAPS), 1)) for each in (_DIRECTIONS, _HEADINGS))
    for _ in range(2):  # the second time round, each can make way for those that came after it
        for index, label in enumerate(labels):
            centres[index], half = np.inf, halves[index]
            tips = label.site + (label.radius + gaps[:, None]) * headings
            choices = tips + directions * half
            reach = 2 * half + 3 * label.radius + _GAPS[-1] + 12
            near_ink = ink[(np.abs(ink - label.site) < reach).all(axis=1)]
            others = sites[(np.abs(sites[:, :2] - label.site) < reach).all(axis=1)]
            others = others[(others[:, :2] != label.site).any(axis=1)]
            near = (np.abs(centres - label.site) < reach + halves).all(axis=1)
            blocked = _hits(choices, centres[near], half + halves[near] + (3, 0))
            blocked += _hits(choices, others[:, :2], half + others[:, 2:])
            blocked += ((choices < half) | (choices > canvas - half)).any(axis=1)
            # A name that touches another site could be taken for that site's.
            cost = _hits(choices, near_ink, half) + 4 * _hits(
                choices, others[:, :2], half + others[:, 2:] + 4
            )
            for share in (0.4, 0.6, 0.8):
                on_leader = label.site + share * (tips - label.site)
                crossed = _hits(on_leader, centres[near], halves[near])
                crossed += _hits(on_leader, others[:, :2], others[:, 2:] + 1)
                cost += np.where(gaps > _GAPS[0], 15 * crossed, 0)
            best = np.argmin(1e6 * blocked + cost + _LEADER_COST * gaps + 0.1 * np.arange(len(choices)))
            leader = np.array([label.site, tips[best]]) if gaps[best] > _GAPS[0] else None
            places[index] = None if blocked[best] else Place(choices[best], leader)
            centres[index] = np.inf if blocked[best] else choices[best]
    return places


def _hits(choices: Points, points: Points, within: Points) -> Points:
    counts: Points = (np.abs(choices[:, None] - points) < within).all(axis=2).sum(axis=1)
    return counts
