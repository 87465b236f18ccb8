import pytest

from quickcast_app.network.delays import with_delays
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from quickcast_app.simulation import metrics, simulate, slots
from tests.harness.world import World
from tests.planning.networks import EXAMPLE
from tests.simulation.agreement import both_ways
from tests.simulation.test_slots import Recorder, random_instance

LINE = Topology.build("line", [Link("a", "b", 4e6, delay=0.02), Link("b", "c", 4e6, delay=0.08)])
TRIANGLE = Topology.build("triangle", [*LINE.links, Link("a", "c", 4e6, delay=0.15)])
PACER_CREDIT = 0.05  # seconds of its start that a real sender makes good


def test_a_transfer_takes_a_round_trip_to_start_and_its_last_byte_travels():
    workload = [{"id": 1, "arrival": 0, "source": "a", "receivers": "b c", "volume": 30}]
    result = simulate(LINE, workload, slot_length="10ms", trace=True)
    assert result.transfers[0]["completion"] == pytest.approx({"b": 20 + 30 + 2, "c": 20 + 30 + 10})
    samples = [(it.end, it.allotted, it.delivered) for it in result.rates.streams[0].samples]
    assert samples == [(0.2, 4e6, 0), (0.5, 4e6, 4e6), (0.6, 4e6, 0)]


def test_a_delay_within_a_slot_costs_only_its_part():
    workload = [{"id": 1, "arrival": 0, "source": "a", "receivers": "c", "volume": 2.8}]
    assert simulate(LINE, workload).mean == pytest.approx(3.1)


@pytest.mark.parametrize("scheme", [*BUILT_IN, EXAMPLE], ids=[*BUILT_IN, "example"])
def test_skipping_slots_changes_nothing(scheme):
    for seed in range(6):
        topology, workload = random_instance(seed)
        topology = with_delays(topology, 0.37 * (seed + 1))
        stepped, skipping = (
            slots.simulate(topology, it, workload) for it in (Recorder(scheme), load_scheme(scheme))
        )
        assert metrics.completion_times(skipping) == metrics.completion_times(stepped)


@pytest.mark.parametrize(
    ("topology", "scheme", "transfers"),
    [
        (LINE, "quickcast", [(0, "a", "b c", 1000)]),
        (LINE, "quickcast", [(0, "a", "b c", 200_000), (0.1, "a", "c", 400_000)]),
        (LINE, "dccast", [(0, "a", "b c", 200_000), (0.1, "a", "c", 200_000)]),
        (TRIANGLE, "quickcast-plus", [(0, "a", "b c", 500_000)]),
    ],
)
def test_real_agents_take_as_long(topology, scheme, transfers):
    real, simulated = both_ways(topology, transfers, scheme=scheme)
    for (number, site), seconds in real.items():
        assert -0.015 < simulated[number, site] - seconds < (number + 1) * PACER_CREDIT + 0.015


def test_the_dry_run_counts_it_as_real_agents_spend_it():
    world = World(LINE, tick=1 / 1024)
    plan = world.plan("a", "b c", size="100kB")
    world.finish(transfer := world.submit("a", "b c", size="100kB"))
    assert plan.duration > 0.5
    assert 0 < plan.duration - (transfer.finished - transfer.submitted) < PACER_CREDIT
    world.close()
