"""What the controller's planner gives a relay's stream before, and after, the relay has anything to send."""

import pytest

from quickcast_app.planning.network import Tree
from quickcast_app.planning.planner import SMALLEST_STRIPE
from quickcast_app.planning.schemes import QuickCastRelay
from tests.planning.networks import Planner, network

RATE = 1e6  # at which a relay's first chunk may take 1.5 s


class Chain(QuickCastRelay):
    def place(self, network, transfer):
        roots = (transfer.source, *transfer.receivers)
        return [
            Tree([site], network.steiner_tree(root, [site], 1).arcs, root)
            for root, site in zip(roots, transfer.receivers, strict=False)
        ]


def chain(rival):
    planner = Planner(network(f"a-b:{RATE} b-c:{RATE}"), Chain(), smallest_stripe=SMALLEST_STRIPE, slot=0.25)
    _, child = planner.place("a", "bc", 8e7, 0, relays="bc")
    if rival:
        planner.place("b", "c", 8e10, 0)
    return planner, child.key


def test_its_share_goes_to_others_until_its_first_chunk_is_due():
    planner, child = chain(rival=True)
    assert planner.rates(0)[child] == 0
    planner.set_progress(child, 0.0, {}, 1)
    assert planner.rates(1)[child] == 0
    assert planner.rates(2)[child] > 0.9 * RATE


def test_a_chunk_that_comes_sooner_is_sent_at_once():
    planner, child = chain(rival=True)
    planner.rates(0)
    planner.set_progress(child, SMALLEST_STRIPE, {}, 0.5)
    assert planner.rates(0.5)[child] > 0.9 * RATE


def test_on_an_idle_link_it_never_waits_for_a_rate():
    planner, child = chain(rival=False)
    assert planner.rates(0)[child] == pytest.approx(RATE)
