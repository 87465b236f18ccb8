from hypothesis import given
from hypothesis import strategies as st

from quickcast_app.transport.ranges import RangeSet

bounds = st.integers(0, 40)


def members(ranges):
    return {number for start, end in ranges for number in range(start, end)}


@given(st.lists(st.tuples(st.booleans(), bounds, bounds)), bounds, bounds)
def test_it_behaves_as_a_set(steps, low, high):
    ranges, model = RangeSet(), set()
    for adding, start, end in steps:
        if adding:
            assert ranges.add(start, end) == len(set(range(start, end)) - model)
            model |= set(range(start, end))
        else:
            ranges.remove(start, end)
            model -= set(range(start, end))
    flat = [bound for pair in ranges for bound in pair]
    assert flat == sorted(set(flat))
    assert (members(ranges), ranges.size, bool(ranges)) == (model, len(model), bool(model))
    assert members(ranges.within(low, high)) == model & set(range(low, high))
    assert members(ranges.gaps(low, high)) == set(range(low, high)) - model
    assert ranges.after(low, 2) == [pair for pair in ranges if pair[1] > low][:2]
    assert ranges.top(2) == list(ranges)[::-1][:2]
