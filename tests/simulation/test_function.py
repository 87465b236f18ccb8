"""`from quickcast_app.simulation import simulate`."""

import inspect
import json
import runpy
import subprocess
import sys

import networkx
import pandas as pd
import pytest

from quickcast_app.cli.simulate import command
from quickcast_app.errors import InputError
from quickcast_app.planning import Scheme, rates_in_order
from quickcast_app.simulation import simulate
from tests.planning.networks import PROJECT, network
from tests.support import run_in_process

WORKLOAD, EVENTS = PROJECT / "examples/workload.csv", PROJECT / "examples/events.csv"
TWO = [
    {
        "id": "late",
        "arrival": 0,
        "source": "a",
        "receivers": ["b"],
        "volume": 2,
        "due": 9,
        "tenant": "ml",
    },
    {"id": "soon", "arrival": 0, "source": "a", "receivers": ["b"], "volume": 3, "due": 4},
]


class EarliestDue(Scheme):
    def __init__(self, sign=1):
        self.sign = sign

    def rates(self, network):
        return rates_in_order(network, [self.sign * it["due"] for it in network.streams.extra])


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_gives_what_the_command_prints_and_writes(tmp_path):
    options = [f"--workload={WORKLOAD}", f"--events={EVENTS}", "--delay=geo", "--slot-length=500ms"]
    files = ["--csv=out.csv", "--trace=rates.csv", "--trace=rates.svg"]
    printed = json.loads(run_in_process("simulate", *options, *files, "--json").stdout)
    result = simulate(
        "gscale", WORKLOAD, "quickcast", events=EVENTS, delay="geo", slot_length=0.5, trace=True
    )
    assert {field: getattr(result, field) for field in printed} == printed
    assert result.mean > simulate("gscale", str(WORKLOAD)).mean
    pd.testing.assert_frame_equal(pd.DataFrame(result.rows).astype({"load": float}), pd.read_csv("out.csv"))
    assert pd.DataFrame(result.rates.rows).equals(pd.read_csv("rates.csv"))
    assert "Allotted" in (tmp_path / "rates.svg").read_text()


def test_the_defaults_that_help_shows_are_the_functions():
    assert {it.name for it in command.params} - inspect.signature(simulate).parameters.keys() == {
        "as_json",
        "traces",
    }
    shown = {
        it.name: it.default
        for it in command.params
        if isinstance(it.default, str | int) and it.name != "as_json"
    }
    assert len(shown) == 10
    assert simulate(**shown).document == simulate().document


def test_lists_make_a_sweep_and_a_cache_keeps_events_apart():
    swept = simulate(scheme="dccast,quickcast", seed=range(1, 3), slots=50, jobs=1, cache="runs")
    assert [(it["scheme"], it["seed"]) for it in swept.runs][1:3] == [("dccast", 2), ("quickcast", 1)]
    means = pd.DataFrame(swept.rows).groupby(["scheme", "seed"]).completion.mean()
    assert means["quickcast"].mean() == pytest.approx(swept.summary[1]["mean"]["value"])
    with pytest.raises(AttributeError, match="a sweep has no 'mean'; it has summary, runs"):
        swept.mean  # noqa: B018
    plain, faulty, again = (
        simulate(workload=WORKLOAD, events=it, cache="runs", trace=True) for it in (None, EVENTS, EVENTS)
    )
    assert plain.mean != faulty.mean and (again.document, again.rates) == (faulty.document, faulty.rates)


def test_it_takes_a_graph_a_dataframe_and_schemes_as_objects():
    graph = networkx.Graph([("a", "b", {"capacity": 1e9})])
    result = simulate(graph, pd.DataFrame(TWO), [EarliestDue, EarliestDue(-1), "quickcast"], jobs=1)
    assert [(row["scheme"], row["completion"]) for row in result.rows if row["id"] == "soon"] == [
        ("EarliestDue", 3),
        ("EarliestDue #2", 5),
        ("quickcast", 5),
    ]
    assert result.notes[-1].endswith("extra columns: due, tenant")


def test_extra_columns_reach_place_each_time_that_a_transfer_is_planned(tmp_path):
    seen = []

    class Noting(Scheme):
        def place(self, network, transfer):
            seen.append(transfer.extra)
            return super().place(network, transfer)

    text = "id;arrival;source;receivers;volume;Due date;tenant;note\n1;0;a;b;4;2,5;a,b;x\n2;0;a;b;1;;;\n"
    (tmp_path / "w.csv").write_text(text)
    events = [{"time": 3, "event": "down", "source": "a", "target": "b"}]
    for name, saved in (("w.csv", "again.csv"), ("again.csv", "again.jsonl"), ("again.jsonl", None)):
        simulate(network("a-b b-c c-a"), name, Noting, events=events, save_workload=saved)
    assert seen == [{"due_date": 2.5, "tenant": "a,b"}, {}, {"due_date": 2.5, "tenant": "a,b"}] * 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"topology": 7}, "a topology is a name, a file or a networkx graph"),
        ({"workload": TWO}, "transfer at index 0: unknown site 'a'"),
        ({"workload": [7]}, "must be a dict"),
        ({"workload": TWO[0]}, "a list of dicts"),
        ({"workload": [], "load": 1}, "cannot go with --workload"),
        (
            {"topology": network("a-b"), "workload": [TWO[0] | {"tenant": [1]}]},
            "'tenant' must be a finite number",
        ),
        ({"scheme": object}, "subclass of quickcast_app.planning.Scheme"),
        ({"scheme": EarliestDue, "cache": "runs"}, "name it as file.py:Class"),
        ({"load": -1}, "load: '-1' is not a number above zero"),
        ({"slots": 0}, "slots: '0' is not a whole number above zero"),
        ({"delay": -0.01}, "delay: a delay cannot be negative"),
        ({"topology": "random", "delay": "geo"}, "no coordinates"),
        ({"topology": "random", "events": EVENTS, "seed": "1-2"}, "needs one seed"),
        ({"trace": True, "seed": [1, 2]}, "records one run"),
        ({"trace": "rates.gif"}, "not as 'rates.gif'"),
        ({"trace": True, "load": 30, "slots": 700, "receivers": 1}, "at most 20,000 transfers"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**arguments)


def test_the_example_ends_in_a_plot_and_is_the_one_in_the_manual(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    example = PROJECT / "examples/compare_schemes.py"
    means = runpy.run_path(str(example))["times"].mean()
    assert means["quickcast-plus"] < means["quickcast"] < means["dccast"]
    assert (tmp_path / "completion.png").read_bytes().startswith(b"\x89PNG")
    assert example.read_text().partition("\n\n")[2] in (PROJECT / "docs/simulator.md").read_text()


def test_the_package_and_the_command_load_nothing_heavy_until_they_run():
    script = "import sys, quickcast_app.simulation, quickcast_app.cli.simulate; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "numba", "scipy", "matplotlib", "pandas"} & set(loaded.split())
