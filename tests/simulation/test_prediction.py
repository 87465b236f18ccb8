"""The parts of `lab replay` that need no lab."""

import os
from types import SimpleNamespace

import pytest

from quickcast_app.errors import InputError
from quickcast_app.mininet_scripts import prediction
from quickcast_app.mininet_scripts.playback import staged, wrong_copies
from quickcast_app.mininet_scripts.replay import Figures, cpu_warning
from quickcast_app.mininet_scripts.strain import Strain
from quickcast_app.network.topology import Link, Topology
from quickcast_app.settings import Settings
from quickcast_app.simulation.workload import Request

LINE = Topology.build("line", [Link("a", "b", 8e6), Link("b", "c", 8e6)])


@pytest.fixture
def blueprint(tmp_path):
    for site in LINE.sites:
        (tmp_path / site).mkdir()
    return SimpleNamespace(
        topology=LINE, folder=tmp_path, root=tmp_path.joinpath, owner=(os.getuid(), os.getgid())
    )


def test_the_adjustment_counts_headers_and_feedback_and_drops_the_rounding():
    workload = (Request("one", 0.25, "a", ("c",), 10.5),)  # 5.25 MB
    plain = prediction.simulated(LINE, workload, 0.5, Settings())
    assert plain == prediction.Outcome([{"c": (0.75 + 11) * 0.5}], 2 * 5.25e6)
    adjusted = prediction.adjusted(LINE, workload, 0.5, Settings())
    assert adjusted.times[0]["c"] == pytest.approx(5.25 * 1514 / 1432 / 0.97, abs=0.5 / 16)
    assert adjusted.link_bytes == pytest.approx(2 * 5.25e6 * 1514 / 1432)


@pytest.mark.parametrize(("size", "trees"), [(120_000, 1), (130_000, 2)])
def test_the_adjustment_stripes_only_what_the_controller_would(size, trees):
    triangle = Topology.build("triangle", [Link(a, b, 8e6) for a, b in ("ab", "bc", "ca")])
    workload = (Request("one", 0, "a", ("b", "c"), size / 1e4),)
    (times,) = prediction.adjusted(triangle, workload, 0.01, Settings(scheme="quickcast-plus")).times
    assert times["b"] == pytest.approx(size / 1e6 * 1514 / 1432 / 0.97 / trees, rel=0.02)


def test_a_copy_that_is_absent_or_one_bit_off_is_wrong(blueprint):
    with staged((Request("one", 0, "a", ("b", "c"), 0.001),), 1.0, blueprint) as (job,):
        data = (blueprint.root("a") / job.path).read_bytes()
        assert (len(data), wrong_copies(job, blueprint)) == (1000, ["b", "c"])
        for site, content in (("b", data), ("c", data[:-1] + bytes([data[-1] ^ 1]))):
            (blueprint.root(site) / job.path).parent.mkdir()
            (blueprint.root(site) / job.path).write_bytes(content)
        assert wrong_copies(job, blueprint) == ["c"]
    assert not list(blueprint.folder.glob("*/*"))


def test_a_workload_that_would_fill_the_disk_is_refused(blueprint):
    with (
        pytest.raises(InputError, match="need 2 PB"),
        staged((Request(1, 0, "a", ("b",), 1e9),), 1, blueprint),
    ):
        pass


@pytest.mark.parametrize(
    ("mean", "saturated", "warns"), [(15, 0.9, True), (10.5, 1, False), (15, 0.1, False)]
)
def test_the_cpu_is_blamed_only_when_it_was_short_and_copies_were_late(mean, saturated, warns):
    warning = cpu_warning(
        Figures(mean, 20, 20, 1), Figures(10, 20, 20, 1), Strain(saturated, "the switch", 0.5)
    )
    assert bool(warning) == warns
