"""What promised streams get of the capacity that nobody has booked."""

import pytest

from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import Scheme
from quickcast_app.planning.floors import BOOKABLE
from quickcast_app.planning.planner import Booking, Course, Load, Planner

COURSE = Course("s", ("a",), (("s", "a"),))


def promised(planner, lacking, start, end, rate):
    (key,) = planner.adopt([COURSE], Load({"a": lacking}, 0))
    (ticket,) = planner.reserve([Booking(COURSE, ((start, end, rate),), None, 1.0)], end)
    planner.bind(ticket, key)
    return key


def test_a_stream_catches_up_before_another_gets_ahead():
    planner = Planner(Topology.build("test", [Link("s", "a", 100)]), Scheme())
    behind, early = promised(planner, 90, 0, 1, 10), promised(planner, 270, 3, 6, 90)
    rates = planner.rates(0)
    assert rates[behind] >= 90
    assert rates[early] >= 100 * BOOKABLE - 90
    assert rates[behind] + rates[early] == pytest.approx(100)
