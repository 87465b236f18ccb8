import sys
from dataclasses import replace

import pytest
from scipy import stats

from quickcast_app.network.load import load_topology
from quickcast_app.planning.planner import SchemeError
from quickcast_app.simulation.cache import RunCache
from quickcast_app.simulation.estimates import Estimate, mean_of, paired_ratio
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.runs import Contender, Run, execute
from quickcast_app.simulation.sweep import sweep
from quickcast_app.simulation.workload import Traffic
from tests.planning.networks import EXAMPLE

TRAFFIC = Traffic("pareto", 0.5, 40, 4)
RUNS = [
    Run(topology, TRAFFIC, contender, seed=7, keep_transfers=True)
    for topology in (load_topology("gscale"), RandomTopology())
    for contender in (Contender("quickcast-two", partitioner="random"), Contender(EXAMPLE))
]
LOGGING_SCHEME = """
from pathlib import Path
from quickcast_app.planning import Scheme
class Logging(Scheme):
    def place(self, network, transfer):
        if not len(network.streams):
            with Path(__file__).with_name("log").open("a") as log:
                log.write("x")
        return super().place(network, transfer)
"""


def test_other_processes_give_the_same_results():
    assert dict(sweep(RUNS, jobs=2)) == dict(enumerate(map(execute, RUNS)))


def test_a_dask_cluster_does_the_runs_and_gives_the_same_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        results = dict(sweep(RUNS, dask=cluster.scheduler_address))
        assert sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()) >= 4
    assert results == dict(enumerate(map(execute, RUNS)))


def test_a_schemes_error_comes_back_from_a_worker(tmp_path):
    (tmp_path / "bad.py").write_text(LOGGING_SCHEME.replace("super().place(network, transfer)", "[]"))
    with pytest.raises(SchemeError, match="Logging' gave an invalid plan"):
        list(sweep([replace(run, contender=Contender(f"{tmp_path}/bad.py:Logging")) for run in RUNS], jobs=2))


def test_a_sweep_resumes_until_its_scheme_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    code, log = tmp_path / "mine.py", tmp_path / "log"
    code.write_text(LOGGING_SCHEME)
    busy = Traffic("exponential", 20, 1, 2)  # all arrive in one slot, so each run logs once
    runs = [Run(RandomTopology(), busy, Contender(f"{code}:Logging"), seed) for seed in range(3)]

    interrupted = sweep(runs, 1, cache=RunCache(tmp_path))
    next(interrupted)
    interrupted.close()
    assert log.read_text() == "x"
    resumed = dict(sweep(runs, 1, cache=RunCache(tmp_path)))
    assert log.read_text() == "xxx"

    next(tmp_path.glob("*.json")).write_text('{"metrics": {"me')
    assert dict(sweep(runs, 1, cache=RunCache(tmp_path))) == resumed
    assert log.read_text() == "xxxx"

    code.write_text(LOGGING_SCHEME.replace('"x"', '"y"'))
    list(sweep(runs, 1, cache=RunCache(tmp_path)))
    assert log.read_text() == "xxxxyyy"


def test_the_interval_of_a_mean_is_students():
    samples = [3, 9, 4, 7]
    estimate = mean_of(samples)
    assert (estimate.low, estimate.high) == pytest.approx(stats.ttest_1samp(samples, 0).confidence_interval())
    assert mean_of([3]) == Estimate(3, None, None)


def test_pairing_removes_what_the_seeds_have_in_common():
    ratio = paired_ratio([2, 200, 20], [1, 100, 10])
    assert (ratio.low, ratio.value, ratio.high) == pytest.approx((2, 2, 2))
    assert paired_ratio([4, 1], [1, 4]).value == pytest.approx(1)
