import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from quickcast_app.errors import InputError
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, Topology
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.sizes import DISTRIBUTIONS
from quickcast_app.simulation.workload import Request, Traffic
from quickcast_app.simulation.workload_file import read_workload, write_workload
from tests.network.samples import SAVED_AS
from tests.planning.networks import network, public_data

GSCALE = load_topology("gscale")
HEADER = "id,arrival,source,receivers,volume\n"
GOOD = {"id": 1, "arrival": 0, "source": "dc1", "receivers": ["dc2"], "volume": 1}


@pytest.fixture
def read(tmp_path):
    def read_as(name, text, topology=GSCALE, **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_workload(tmp_path / name, topology, **options)

    return read_as


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_sizes_have_a_mean_of_20_and_stay_under_the_cap(name):
    volumes = DISTRIBUTIONS[name](np.random.default_rng(1), 2_000_000)
    assert volumes.mean() == pytest.approx(20, rel=0.015)
    assert (2 if name == "pareto" else 0) < volumes.min() and volumes.max() <= 2000


@pytest.mark.parametrize("name", ["hadoop", "cache-follower"])
def test_the_facebook_sizes_match_their_published_points(name):
    _, cdf, sizes = np.loadtxt(public_data("sizes") / f"{name}.csv", delimiter=",", skiprows=1).T
    drawn, counts = np.unique(DISTRIBUTIONS[name](np.random.default_rng(1), 200_000), return_counts=True)
    assert drawn == pytest.approx(sizes, rel=1e-5)
    assert counts.cumsum() / counts.sum() == pytest.approx(cdf, abs=0.005)


def test_a_generated_workload_is_poisson_uniform_and_fixed_by_its_seed():
    traffic = Traffic("pareto", load=0.5, slots=10_000, receivers=3)
    workload = traffic.draw(GSCALE, seed=1)
    assert workload == traffic.draw(GSCALE, seed=1) != traffic.draw(GSCALE, seed=2)
    gaps = np.diff([request.arrival for request in workload])
    assert (gaps.mean(), gaps.std()) == pytest.approx((2, 2), rel=0.06)
    assert all(len({request.source, *request.receivers}) == 4 for request in workload)
    _, sent = np.unique([request.source for request in workload], return_counts=True)
    assert sent == pytest.approx([len(workload) / 12] * 12, rel=0.2)


def test_generated_transfers_keep_to_the_largest_connected_part():
    workload = Traffic("hadoop", 1, 50, 2).draw(network("a-b c-d d-e", lone_sites=["f"]), seed=1)
    assert {site for request in workload for site in (request.source, *request.receivers)} == set("cde")


@pytest.mark.parametrize("size", [(50, 150), (3, 3), (6, 15), (200, 200)])
def test_a_random_topology_is_connected_with_two_links_or_more_at_each_site(size):
    topology = RandomTopology(*size).draw(seed=1)
    graph = nx.Graph((link.source, link.target) for link in topology.links)
    assert (len(graph), graph.size()) == size
    assert nx.is_connected(graph) and min(degree for _, degree in graph.degree) >= 2
    assert topology == RandomTopology(*size).draw(seed=1)


@pytest.mark.parametrize("name", ["saved.csv", "saved.jsonl"])
def test_a_saved_workload_reads_back_exactly(tmp_path, name):
    awkward = ["New York", "New", "York", "Paris, TX", "=cmd", "Xi'an", "007", "Zürich"]
    for topology in (load_topology("cogent"), Topology.build("t", [Link("hub", site) for site in awkward])):
        workload = Traffic("cache-follower", 1, 60, 5).draw(topology, seed=1)
        workload = (replace(workload[0], priority=2.5, paused=(60.5, 70)), *workload[1:])
        write_workload(tmp_path / name, workload)
        assert read_workload(tmp_path / name, topology) == workload


@pytest.mark.parametrize(
    "receivers", ["dc2 dc3", "dc2;dc3", "dc2|dc3", '"dc2, dc3"', "\"['dc2', 'dc3']\"", '"[""dc2"",""dc3""]"']
)
def test_receivers_may_be_listed_in_the_usual_ways(read, receivers):
    assert read("w.csv", f"{HEADER}007,1.5,dc1,{receivers},2\n") == (
        Request("007", 1.5, "dc1", ("dc2", "dc3"), 2),
    )


TWO = [
    {"id": "a", "arrival": 1.5, "source": "NO", "receivers": ["Zürich", "010"], "volume": 2, "priority": 2.5},
    {"id": "b", "arrival": 0, "source": "010", "receivers": "All", "volume": 4},
]


@pytest.mark.parametrize(
    "text",
    [
        "id,arrival,source,receivers,volume,priority\na,1.5,NO,Zürich 010,2,2.5\nb,0,010,all,4,\n",
        "May\nPriority;ID;Arrival (slots);Source;Receivers;Size (GB)\n2,5;a;1,5;NO;Zürich,010;2,5\n1;b;0;010;all;5\n",
        "".join(json.dumps(it, ensure_ascii=False) + "\n" for it in TWO),
        "".join(json.dumps(it, indent=1) + "\n" for it in TWO),
        json.dumps(TWO, indent=1) + "\n",
    ],
    ids=["csv", "spreadsheet", "lines", "jq", "array"],
)
def test_a_workload_with_priorities_however_it_was_saved(read, text):
    topology = Topology.build("t", [Link("NO", "Zürich"), Link("NO", "010")])
    for way, save in SAVED_AS.items():
        assert read("w.txt", save(text), topology) == (
            Request("a", 1.5, "NO", ("Zürich", "010"), 2, 2.5),
            Request("b", 0, "010", ("NO", "Zürich"), 4, 1),
        ), way


def test_priorities_are_saved(tmp_path):
    workload = (Request("a", 0, "dc1", ("dc2",), 1, 0.25), Request("b", 0, "dc1", ("dc2",), 1))
    for name in ("w.csv", "w.jsonl"):
        write_workload(tmp_path / name, workload)
        assert read_workload(tmp_path / name, GSCALE) == workload


def test_an_array_that_was_cut_short_is_refused(read):
    with pytest.raises(InputError, match="line 2: the file ends before its closing"):
        read("w.json", f"[\n{json.dumps(GOOD)},\n")


def test_a_european_spreadsheet_is_read(read):
    text = "Transfers;;;;\n\nID;Arrival;Source;Receivers;Volume\r\na;1,5;dc1;all;0,25\r\n;;;;\r\n"
    assert read("w.csv", text) == (Request("a", 1.5, "dc1", GSCALE.sites[1:], 0.25),)


def test_a_size_in_bytes_is_measured_against_the_fastest_link_and_the_slot(read):
    text = "id,arrival,source,receivers,size\na,0,dc1,dc2,5GB\nb,0,dc1,dc2,1250000000\n"
    assert [request.volume for request in read("w.csv", text)] == [4, 1]
    assert [request.volume for request in read("w.csv", text, slot_seconds=0.5)] == [8, 2]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,0,dc1,dc22,1", "unknown site 'dc22'"),
        ("b,0,dc1,dc1,1", "is the source"),
        ("b,0,dc1,dc2 dc2,1", "named twice"),
        ("b,0,dc1,,1", "'receivers' is empty"),
        ("b,0,dc1,dc2", "needs a volume"),
        ("b,0,dc1,dc2,dc3,1", "under no column"),
        ("b,-1,dc1,dc2,1", "arrival must be from 0"),
        ("b,soon,dc1,dc2,1", "not 'soon'"),
        ("b,nan,dc1,dc2,1", "not 'nan'"),
        ("b,0,dc1,dc2,0", "above zero"),
        ("b,0,dc1,dc2,1e999", "not '1e999'"),
        ("b,0,dc1,dc2,5000000000", "name the field 'size'"),
        ('b,0,dc1,dc2,"1,500"', "decimals or thousands"),
        ("a,0,dc1,dc2,1", "id 'a' is used twice"),
    ],
)
def test_a_bad_csv_row_is_named_by_line_and_cause(read, row, cause):
    with pytest.raises(InputError, match=rf"w\.csv, line 3: .*{cause}"):
        read("w.csv", f"{HEADER}a,0,dc1,dc2,1\n{row}\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"id": 2,', "one whole JSON object"),
        ("[]", "one JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ('{"id": 2, "id": 3}', "appears twice"),
        (json.dumps(GOOD | {"volum": 1}), "did you mean 'volume'"),
        (json.dumps(GOOD | {"priorty": 2}), "did you mean 'priority'"),
        (json.dumps(GOOD | {"priority": 0}), "priority must be a number from 0.001 to 1000"),
        (json.dumps(GOOD | {"priority": "high"}), "not 'high'"),
        (json.dumps(GOOD | {"pause": 5}), "go together"),
        (json.dumps(GOOD | {"pause": 5, "resume": 4}), "must come in that order"),
        (json.dumps(GOOD | {"size": 1}), "not both"),
        (json.dumps(GOOD | {"volume": True}), "must be a number"),
        (json.dumps(GOOD | {"arrival": None}), "'arrival' is empty"),
        (json.dumps(GOOD | {"receivers": []}), "at least one receiver"),
        (json.dumps(GOOD | {"receivers": [["dc2"]]}), "must be text"),
        (json.dumps(GOOD | {"id": "\ud800"}), "not valid Unicode"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_json_line_is_named_by_line_and_cause(read, line, cause):
    with pytest.raises(InputError, match=rf"w\.jsonl, line 3: .*{cause}"):
        read("w.jsonl", f"{json.dumps(GOOD)}\n\n{line}\n")


def test_a_workload_without_rows_is_refused(read):
    with pytest.raises(InputError, match="has no transfers"):
        read("w.csv", HEADER)
