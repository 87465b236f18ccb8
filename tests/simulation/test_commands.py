"""plan, simulate, optimum and reproduce, through the entry point that users call."""

import csv
import json
import socket
import statistics
import subprocess
import sys
from dataclasses import replace

import pytest

from quickcast_app.cli.main import main
from quickcast_app.cli.scheme_options import SCHEME_HELP
from quickcast_app.planning.schemes import BUILT_IN
from quickcast_app.simulation import sweep
from quickcast_app.simulation.estimates import Estimate
from quickcast_app.simulation.evaluation.cases import SUITES
from quickcast_app.simulation.paper import findings
from quickcast_app.simulation.paper.figures import FIGURES, Scope
from quickcast_app.simulation.paper.measures import ABOVE_1, BELOW_1, Claim
from quickcast_app.simulation.runs import Run, execute
from quickcast_app.simulation.workload import Traffic
from tests.planning.networks import EXAMPLE, PROJECT

WORKLOAD = PROJECT / "examples" / "workload.csv"


@pytest.fixture
def quickcast(monkeypatch, capsys, tmp_path):
    """Runs a command line, checks its exit status, and returns its JSON, its text or its error."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["quickcast", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert (ended.value.code or 0) == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return run


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_plan_shows_trees_and_rates(quickcast):
    line = "plan --topology gscale --source dc5 --to dc1,dc2,dc6 --size 20GB"
    partitions = quickcast(f"{line} --json")["partitions"]
    assert [(it.pop("sender"), it.pop("backwards")) for it in partitions] == [("dc5", False)] * 2
    assert partitions == [
        {"receivers": ["dc1", "dc2"], "streams": [{"tree": [["dc5", "dc2"], ["dc2", "dc1"]], "rate": 1e10}]},
        {"receivers": ["dc6"], "streams": [{"tree": [["dc5", "dc6"]], "rate": 1e10}]},
    ]
    assert "10 Gbit/s, 16 s at that rate\ndc5 → dc2* → dc1*" in quickcast(line)


def test_plan_counts_delay(quickcast):
    line = "plan --source dc5 --to dc1,dc2 --size 125MB --delay 50ms"
    assert quickcast(f"{line} --json")["completion"] == pytest.approx({"dc1": 0.4, "dc2": 0.35})
    assert "a round trip of 200 ms, 10 Gbit/s, 400 ms at that rate" in quickcast(line)


@pytest.mark.parametrize(("size", "trees"), [("10kB", 1), ("128kB", 2)])
def test_plan_stripes_only_what_the_controller_would(quickcast, size, trees):
    plan = quickcast(f"plan --source dc1 --to all --size {size} --scheme quickcast-plus --json")
    assert {len(partition["streams"]) for partition in plan["partitions"]} == {trees}


def test_a_saved_workload_gives_the_run_again(quickcast, tmp_path):
    first = quickcast("simulate --slots 200 --seed 5 --save-workload w.jsonl --csv out/times.csv --json")
    again = quickcast("simulate --workload w.jsonl --json")
    assert again | {"load": 0.1, "seed": 5} == first
    times = [time for transfer in first["transfers"] for time in transfer["completion"].values()]
    assert (first["mean"], first["max"]) == pytest.approx((statistics.mean(times), max(times)))
    assert [float(row["completion"]) for row in rows(tmp_path / "out" / "times.csv")] == times
    assert max(first["group_entries"].values()) == first["groups_max"]


def test_a_sweep_pairs_schemes_on_the_same_workloads(quickcast):
    line = "simulate --topology random --slots 100 --scheme unicast,quickcast --load 0.1,1 --seed 1-3 -j 1"
    swept = quickcast(f"{line} --json")
    assert len(swept["runs"]) == 12
    alone = quickcast("simulate --topology random --slots 100 --load 1 --seed 3 --json")
    assert swept["runs"][-1]["mean"] == alone["mean"]
    ratios = [
        ours["mean"] / base["mean"] for base, ours in zip(swept["runs"][6:9], swept["runs"][9:], strict=True)
    ]
    assert swept["summary"][-1]["ratios"]["mean"]["value"] == pytest.approx(statistics.geometric_mean(ratios))
    assert f"{statistics.geometric_mean(ratios):.2f} (" in quickcast(line).splitlines()[-1]


def test_an_id_that_looks_like_a_formula_stays_text(quickcast, tmp_path):
    (tmp_path / "w.csv").write_text("id,arrival,source,receivers,volume\n=1+1,0,dc1,dc2,1\n")
    assert quickcast("simulate --workload w.csv --csv out.csv --json")["transfers"][0]["id"] == "=1+1"
    assert rows(tmp_path / "out.csv")[0]["id"] == "'=1+1"


def test_optimum_sets_the_schemes_beside_the_best_schedule(quickcast, tmp_path):
    (tmp_path / "net.csv").write_text("source,target\na,b\n")
    (tmp_path / "w.csv").write_text("id,arrival,source,receivers,volume\nbig,0,a,b,3\nsmall,0,a,b,1\n")
    line = "optimum --topology net.csv --workload w.csv --scheme dccast,quickcast,srpt"
    solved = quickcast(f"{line} --json")
    assert [solved["mean"], *(it["mean"] for it in solved["schemes"].values())] == [2.5, 3.5, 3, 2.5]
    assert ["dccast", "3.50", "1.40", "4"] in [row.split() for row in quickcast(line).splitlines()]


def test_reproduce_finds_the_papers_tenfold_gain_and_compares_a_users_scheme(quickcast, tmp_path):
    found = quickcast("reproduce --figure 8 --seed 1 -j 1 --out paper --json --scheme", EXAMPLE)["findings"]
    ours = {finding["quantity"]: finding["ours"]["value"] for finding in found}
    assert ours["dccast / quickcast: mean, Cogent, λ = 1"] > 5
    assert ours[f"{EXAMPLE} / quickcast: mean, GScale, λ = 1"] < 1
    assert {row["series"] for row in rows(tmp_path / "paper" / "fig8.csv")} == {
        "dccast",
        "quickcast",
        EXAMPLE,
    }
    table = (tmp_path / "paper" / "comparison.md").read_text(encoding="utf-8")
    assert "| 8 | dccast / quickcast: mean, GScale, λ = 1 | 10.1 |" in table


def test_evaluate_gives_every_table_as_ratios_to_quickcast(quickcast, monkeypatch):
    for name, cases in SUITES.items():
        monkeypatch.setitem(SUITES, name, [replace(it, slots=round(12 / it.load)) for it in cases[2:4]])
    tables = quickcast("evaluate --seed 1,2 -j 1 --cache runs --json")["tables"]
    assert list(tables) == ["standard", "facebook", "mixed", "uplink-1", "uplink-2", "groups", "ingredients"]
    one, other, both = (row["mean"]["value"] for row in tables["standard"].values())
    assert both == pytest.approx((one * other) ** 0.5)
    assert tables["standard"]["all"] == tables["ingredients"]["whole"]
    assert len({row["mean"]["value"] for row in tables["ingredients"].values()}) == 6
    assert all(
        row["least_mean"]["value"] < row["mean"]["value"] for rows in tables.values() for row in rows.values()
    )
    text = quickcast("evaluate --seed 1,2 -j 1 --cache runs --scheme quickcast")
    assert text.count("p99 1.00 (1.00 to 1.00)") == 6 and "ingredient" not in text


def test_every_figure_is_drawn_and_tabulated(tmp_path):
    figures = [build(Scope(own_schemes=["srpt"])) for build in FIGURES.values()]
    results = {}
    for run in findings.runs_for(figures, [1, 2]):
        brief = Traffic(run.traffic.sizes, 1, 8, run.traffic.receivers)
        results[run] = execute(Run(run.topology, brief, run.contender, run.seed))
    found = findings.write_all(figures, results, [1, 2], "test", tmp_path)
    assert len(found) == len(rows(tmp_path / "comparison.csv")) == sum(len(it.claims) for it in figures)
    assert all(finding.why for finding in found if finding.agrees not in ("yes", ""))
    for stem in ("fig2", "fig5", "fig6", "fig7", "fig8", "fig9", "groups", "gain"):
        assert (tmp_path / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
        assert all(
            float(it["low"]) <= float(it["value"]) <= float(it["high"])
            for it in rows(tmp_path / f"{stem}.csv")
        )


@pytest.mark.parametrize(
    ("paper", "low", "high", "expected"),
    [
        (10.1, 9, 11, "yes"),
        (10.4, 9.9, 10.1, "nearly"),
        (11, 9.9, 10.1, "no"),
        (ABOVE_1, 9, 11, "yes"),
        (BELOW_1, 9, 11, "no"),
        (BELOW_1, 0.5, 11, "unclear"),
    ],
)
def test_a_verdict_follows_the_interval(paper, low, high, expected):
    assert findings.verdict(Claim("", paper, None), Estimate(10, low, high)) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("plan --source dc1 --to dc13", "unknown site 'dc13'"),
        ("plan --source dc1 --to dc2 -n 0", "at least 1"),
        ("simulate --scheme quickcast,dcast", "did you mean 'dccast'"),
        ("simulate --partitioner nearest", "unknown partitioner"),
        ("simulate --sizes paretto", "did you mean 'pareto'"),
        ("simulate --receivers 12", "at most 11 receivers"),
        ("simulate --load 0", "above zero"),
        ("simulate --load inf", "more than 1,000,000 transfers"),
        ("simulate --load 1e-9", "no transfer arrives"),
        ("simulate --seed 5-1", "must rise"),
        ("simulate --topology random:10:5", "from 10 to 45 links"),
        ("simulate --topology random:10", "random:SITES:LINKS"),
        ("simulate --workload absent.csv", "cannot read absent.csv"),
        ("simulate --workload w.csv --load 1", "cannot go with --workload"),
        ("simulate --workload w.csv --csv w.csv", "different files"),
        ("simulate --seed 1,2 --save-workload w.csv", "one load and one seed"),
        (f"optimum --topology cogent --workload {WORKLOAD}", "line 2: unknown site 'dc1'"),
        ("evaluate --table mixd", "unknown table 'mixd'"),
        ("reproduce --figure 3", "unknown figure '3'"),
        ("reproduce --scheme nowhere:Mine", "No module named 'nowhere'"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(quickcast, line, cause):
    assert cause in quickcast(line, status=2)


def test_a_dask_scheduler_that_does_not_answer_is_named(quickcast, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(sweep, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert f"cannot reach the Dask scheduler at {address}" in quickcast(
            "simulate --dask", address, status=1
        )


def test_help_names_every_scheme_and_loads_nothing_heavy():
    assert SCHEME_HELP.split(", ")[:-1] == list(BUILT_IN)
    code = (
        "import sys; from quickcast_app.cli import evaluate, main, optimum, plan, reproduce, simulate; "
        "print(*{'numba', 'numpy', 'scipy', 'matplotlib', 'joblib', 'networkx'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
