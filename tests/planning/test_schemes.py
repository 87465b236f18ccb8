import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from quickcast_app.errors import InputError
from quickcast_app.planning import Scheme, Tree, max_min_rates
from quickcast_app.planning.planner import SchemeError, warm_up_kernels
from quickcast_app.planning.schemes import load_scheme
from tests.planning.networks import EXAMPLE, PROJECT, Planner, network

A, B, C, D = range(4)
SQUARE = network("a-b b-c c-d d-a b-d")
PLUGIN = """
from quickcast_app.planning import Scheme
class Mine(Scheme):
    def __init__(self):
        self.seen = []
instance = Mine()
class NeedsArgument(Scheme):
    def __init__(self, argument): ...
number = 3
"""


def planner_with(**methods):
    return Planner(SQUARE, type("Faulty", (Scheme,), {k: staticmethod(v) for k, v in methods.items()})())


def tree(net, receivers, *arcs):
    return Tree(receivers, [net.arc(*arc) for arc in arcs])


@pytest.fixture
def plugin_folder(tmp_path, monkeypatch):
    (tmp_path / "my_plugin.py").write_text(PLUGIN)
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("my_plugin", None)


@pytest.mark.parametrize("name", ["my_plugin:Mine", "my_plugin:instance", "my_plugin.py:Mine"])
def test_a_users_scheme_is_fresh_each_time(plugin_folder, name):
    load_scheme(name).seen.append("state")
    scheme = load_scheme(name, n=3, pf=1.5)
    assert (scheme.seen, scheme.name, scheme.n, scheme.pf) == ([], name, 3, 1.5)


def test_a_scheme_is_found_by_its_entry_point(plugin_folder):
    (metadata := plugin_folder / "mine-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[quickcast.schemes]\nmy-scheme = my_plugin:Mine\n")
    sys.path.append(str(plugin_folder))
    assert type(load_scheme("my-scheme")).__name__ == "Mine"
    with pytest.raises(InputError, match="did you mean 'my-scheme'"):
        load_scheme("my-schema")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("quikcast", "did you mean 'quickcast'"),
        ("absent:Mine", "No module named 'absent'"),
        ("absent.py:Mine", "No such file"),
        ("my_plugin.py", "name the class"),
        ("my_plugin:Yours", "no attribute 'Yours'"),
        ("my_plugin:number", "is not a scheme"),
        ("my_plugin:NeedsArgument", "missing 1 required"),
        ("broken:Mine", r"ZeroDivisionError.*broken.py, line 2"),
    ],
)
def test_a_scheme_that_cannot_be_loaded_says_why(plugin_folder, name, message):
    with pytest.raises(InputError, match=message):
        load_scheme(name)


@pytest.mark.parametrize(("n", "pf"), [(0, 1.1), (2, 0), (2, math.nan)])
def test_senseless_options_are_refused(n, pf):
    with pytest.raises(InputError, match="must be"):
        load_scheme("quickcast", n, pf)


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (lambda net: None, "list of Tree"),
        (lambda net: [tree(net, [B], (A, B))], "'c' is in 0 partitions"),
        (lambda net: [tree(net, [B, C], (A, B), (B, C)), tree(net, [B], (A, B))], "'b' is in 2 partitions"),
        (lambda net: [tree(net, [B, C, D], (A, B), (B, C), (C, D))], "not a receiver"),
        (lambda net: [tree(net, [B], (A, B)), tree(net, [C], (A, B))], "from the source to 'c'"),
        (lambda net: [tree(net, [B, C], (B, C), (C, B))], "from the source to 'b'"),
        (lambda net: [tree(net, [B, C], (A, B), (B, C), (C, B))], "reaches 'b' twice"),
        (lambda net: [tree(net, [B, C], (A, B), (B, C), (B, A))], "reaches 'a' twice"),
        (lambda net: [tree(net, [B, C], (A, B), (B, C), (C, D))], "ends at 'd'"),
        (lambda net: [tree(net, [B, C], (A, D), (D, B), (B, C))], "enters 'b' by a link that is down"),
        (lambda net: [tree(net, [B, C], (A, C))], "no link joins 'a' and 'c'"),
        (lambda net: [Tree([B, C], [-1])], "does not join two sites"),
        (lambda net: [Tree([B, C], [net.uplink(A)])], "does not join two sites"),
        (lambda net: [Tree([B, C], [(A, B), (B, C)])], "arc numbers"),
        (lambda net: [net.steiner_tree(A, [B, 99], 1)], "numbered from 0 to 3"),
        (lambda net: [net.steiner_tree(A, [B, C], -1)], "negative"),
        (lambda net: [net.steiner_tree(A, [B, C], math.inf)], "no tree of finite weight"),
        (lambda net: [net.steiner_tree(A, [B, C], [1, 2])], "one number per arc"),
        (lambda net: net.load.fill(9), "read-only"),
        (lambda net: 1 / 0, r"ZeroDivisionError.*test_schemes.py, line"),
    ],
)
def test_an_invalid_plan_names_the_scheme_and_changes_nothing(place, message):
    planner = planner_with(place=lambda net, transfer: place(net))
    planner.set_link_up("b", "d", False)
    with pytest.raises(SchemeError, match=f"scheme 'Faulty'.*{message}"):
        planner.place("a", "bc", 1, 0)
    assert planner.rates(0) == {}


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda net: [0.6, 0.6], "overloaded the link from 'a' to 'b': 120"),
        (lambda net: [0.3, 0.3], "overloaded the uplink of 'a': 120"),
        (lambda net: [math.inf, 0], "overloaded"),
        (lambda net: [math.nan, 0], "not a number"),
        (lambda net: [-1, 1], "negative"),
        (lambda net: [1], "one number per stream"),
        (lambda net: None, "not None"),
        (lambda net: max_min_rates(net, [0, 1]), "above zero"),
        (lambda net: net.streams.residual.fill(0), "read-only"),
    ],
)
def test_invalid_rates_name_the_scheme(rates, message):
    planner = planner_with(rates=rates)
    planner.set_agent_limits("a", 0.5, None)
    for volume in (1, 100):
        planner.place("a", "b", volume, 0)
    with pytest.raises(SchemeError, match=f"scheme 'Faulty'.*{message}"):
        planner.rates(0)


def test_a_cap_binds_a_scheme_that_ignores_it():
    planner = planner_with(rates=lambda net: [1])
    planner.set_rate_cap(planner.place("a", "b", 1, 0)[0].key, 0.25)
    assert planner.rates(0) == {0: 0.25}


def test_a_tree_given_in_any_order_comes_out_parents_first():
    planner = planner_with(place=lambda net, transfer: [tree(net, [C], (B, C), (A, B))])
    assert planner.place("a", "c", 1, 0)[0].tree == (("a", "b"), ("b", "c"))


def test_a_scheme_sees_loads_residuals_ages_and_priorities():
    seen = {}

    def rates(net):
        streams = net.streams
        seen.update(age=net.now - streams.arrival, residual=streams.residual, priority=streams.priority)
        seen.update(load=net.load[[net.arc(A, B), net.arc(B, A), net.uplink(A), net.downlink(B)]])
        seen.update(heads=net.head[streams.arcs(0)], users=streams.sum_per_arc(1)[[net.arc(A, B)]])
        return 0

    planner = planner_with(rates=rates)
    warm_up_kernels()
    assert not seen
    planner.set_residual(planner.place("a", "b", 8, now=3, arrival=2, priority=4)[0].key, 6)
    planner.rates(now=10)
    assert {name: np.asarray(values).tolist() for name, values in seen.items()} == {
        "age": [8],
        "residual": [6],
        "priority": [4],
        "load": [6, 0, 6, 6],
        "heads": [B, A, -1],
        "users": [1],
    }


def test_the_example_favours_the_small_stream():
    planner = Planner(network("a-b"), load_scheme(EXAMPLE))
    for volume in (3, 1):
        planner.place("a", "b", volume, 0)
    assert planner.rates(0) == pytest.approx({0: 0.25, 1: 0.75})


def test_the_docs_show_the_example_as_it_is():
    code = (PROJECT / "examples" / "small_first.py").read_text().split('"""\n\n', 1)[1]
    assert code in (PROJECT / "docs" / "schemes.md").read_text()


def test_a_kernel_is_cached_for_the_user_when_its_own_folder_cannot_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in its place stops even root
    (tmp_path / "doubling.py").write_text(
        "from quickcast_app.planning.kernel import kernel\n"
        "@kernel\ndef double(x): return 2 * x\n"
        "print(double(2), len(double.stats.cache_hits))\n"
    )

    def run(cache_home):
        environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        environment["XDG_CACHE_HOME"] = str(cache_home)
        command = [sys.executable, "-c", "import doubling"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert [run(tmp_path / "home"), run(tmp_path / "home")] == ["4 0", "4 1"]
    assert run(tmp_path / "__pycache__" / "nowhere") == "4 0"


def test_the_placing_scheme_in_the_docs_avoids_a_shared_link(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (PROJECT / "docs" / "schemes.md").read_text(), re.DOTALL)
    (tmp_path / "mine.py").write_text(blocks[1])
    planner = Planner(network("a-b a-c c-b"), load_scheme(f"{tmp_path}/mine.py:LeastShared"))
    lengths = [len(planner.place("a", "b", 1, 0)[0].tree) for _ in range(4)]
    assert lengths[0] == 1 and 2 in lengths
