import pytest

from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from quickcast_app.simulation import metrics
from quickcast_app.simulation.evaluation.bound import least_mean
from quickcast_app.simulation.evaluation.cases import SUITES
from quickcast_app.simulation.runs import execute
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.workload import Request
from tests.planning.networks import network
from tests.simulation.test_slots import mean, random_instance


def test_the_bound_is_exact_on_one_link_and_on_a_ring():
    queue = (Request(0, 0, "a", ("b",), 5), Request(1, 1, "a", ("b",), 2), Request(2, 19.5, "a", ("b",), 1))
    assert least_mean(network("a-b"), queue) == pytest.approx((7 + 2 + 1.5) / 3)
    assert least_mean(network("a-b b-c c-a"), (Request(0, 0, "a", ("b", "c"), 8),)) == 4
    assert least_mean(network("a-b b-c b-d"), (Request(0, 0, "a", ("b",), 8),)) == 8


def test_no_scheme_beats_the_bound():
    for seed in range(8):
        topology, workload = random_instance(seed)
        histories = (simulate(topology, load_scheme(scheme), workload) for scheme in BUILT_IN)
        best = min(mean(metrics.completion_times(history)) for history in histories)
        assert 0 < least_mean(topology, workload) <= best


def test_quickcast_plus_keeps_its_lead_on_an_overloaded_gscale():
    case = next(it for it in SUITES["standard"] if (it.network, it.sizes, it.load) == ("GScale", "pareto", 1))
    plus, paper = (execute(case.run(scheme, 1)).metrics for scheme in ("quickcast-plus", "quickcast"))
    assert plus["mean"] < 0.52 * paper["mean"] and plus["bandwidth"] < 1.17 * paper["bandwidth"]
