import math
import random
from dataclasses import replace

import numpy as np
import pytest

from quickcast_app.errors import InputError
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from quickcast_app.simulation import metrics, simulate, slots
from quickcast_app.simulation.events import Event
from quickcast_app.simulation.sending import Sending
from quickcast_app.simulation.workload import Request
from tests.planning.networks import network, random_ends, random_network
from tests.support import run_in_process

QUICK = (0, 1, 2, 3, 8, 32, 44, 50)  # the later seeds each found a fault


def play(links, *requests, scheme="quickcast", **options):
    """Each request is its arrival, volume, deadline, and perhaps its priority. Gives when each ended."""
    workload = tuple(
        Request(number, arrival, "s", ("a",), volume, *priority, deadline=deadline)
        for number, (arrival, volume, deadline, *priority) in enumerate(requests)
    )
    history = slots.simulate(network(links), load_scheme(scheme), workload, **options)
    return [max(ends.values(), default=None) for ends in history.finished]


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_a_link_is_promised_to_the_last_slot_and_no_further(scheme):
    ends = play("s-a", (0, 100, None, 1000), (0, 6, 10), (0, 5, 10), (0, 4, 10), scheme=scheme)
    assert (ends[0], ends[2], max(ends[1], ends[3])) == (110, None, 10)


def test_late_bookings_leave_room_for_an_earlier_deadline_and_spare_room_is_used():
    assert play("s-a", (0, 10, 100), (1, 5, 6)) == [15, 6]


def test_what_is_sent_ahead_is_given_back():
    assert play("s-a", (0, 10, 20), (8, 10, 20)) == [20, 20]


def test_stripes_and_cascades_fit_what_one_tree_cannot():
    ends = {
        it: play("s-a s-b b-a", (0, 10, 5), scheme=it)
        for it in ("ddccast", "quickcast-plus", "quickcast-relay")
    }
    assert ends == {"ddccast": [None], "quickcast-plus": [5], "quickcast-relay": [5]}


def test_after_a_fault_the_smallest_promises_are_kept_and_the_rest_run_on():
    requests = (0, 6, 10), (0, 2, 10), (0, 2, 10)
    large, *small = play("s-a", *requests, events=(Event(1, "capacity", "s", "a", 0.5, 0.5),))
    assert max(small) <= 10 and large == 19


@pytest.mark.parametrize("scheme", ["ddccast", "quickcast", "quickcast-plus", "quickcast-relay", "srpt"])
@pytest.mark.parametrize(
    "seed", [it if it in QUICK else pytest.param(it, marks=pytest.mark.soak) for it in range(60)]
)
def test_no_admitted_deadline_is_missed_and_no_arc_is_overbooked(scheme, seed, monkeypatch):
    rng, promise = random.Random(seed), Sending.promise
    topology = random_network(rng)
    links = [
        replace(link, capacity=rng.choice([0.4, 1]), delay=rng.random() / 4 * (seed % 3 == 2))
        for link in topology.links
    ]
    topology = replace(topology, links=tuple(links))
    workload = []
    for number in range(25):
        (source, receivers), volume, arrival = random_ends(rng, topology), rng.expovariate(0.1), 3 * number
        deadline = arrival + math.ceil(volume * rng.uniform(0.5, 4) + rng.choice([0, 5, 300]))
        kind = {"deadline": deadline} if rng.random() < 0.7 else {"priority": 1000}
        workload.append(Request(number, arrival, source, tuple(receivers), volume, **kind))

    def checked(self, *arguments):
        admitted = promise(self, *arguments)
        assert not len(self.state.calendar.overbooked(self.state.capacity, 1e-6))
        assert np.all(self.state.calendar._booked > -1e-6)
        return admitted

    monkeypatch.setattr(Sending, "promise", checked)
    found = metrics.deadline_statistics(slots.simulate(topology, load_scheme(scheme), tuple(workload)))
    assert found["met"] == found["admitted"] > 0


def test_a_workload_carries_deadlines_and_the_command_reports_them(tmp_path):
    path = tmp_path / "night.csv"
    path.write_text(
        "id,arrival,source,receivers,volume,deadline\nx,0,dc1,dc2,6,7\ny,0,dc1,dc2,30,7\nz,0,dc1,dc2,1,\n"
    )
    result = simulate("gscale", path, save_workload=tmp_path / "again.csv")
    assert (result.deadlines, result.admitted, result.met, result.admitted_volume) == (2, 1, 1, 6 / 36)
    assert simulate("gscale", tmp_path / "again.csv").document == result.document
    assert run_in_process("simulate", f"--workload={path}").stdout.split()[-4:] == ["2", "1", "1", "17%"]


def test_a_deadline_that_is_not_after_the_arrival_is_refused():
    row = {"id": 1, "arrival": 5, "source": "dc1", "receivers": "dc2", "volume": 1, "deadline": 5}
    with pytest.raises(InputError, match="must be after the arrival"):
        simulate("gscale", [row])
