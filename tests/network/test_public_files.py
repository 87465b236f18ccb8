"""Other people's files, against the figures published with them."""

import csv
import math

import pytest

from quickcast_app.network.convert import convert
from quickcast_app.network.formats import FORMATS
from quickcast_app.network.layout import lay_out
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import SiteDetails
from tests.planning.networks import public_data


def load(name):
    return load_topology(str(public_data(name)))


def expected(folder):
    with (public_data(folder) / "expected.csv").open() as file:
        return list(csv.DictReader(file))


def capacities(topology):
    return {(link.source, link.target): link.capacity for link in topology.links}


def test_every_zoo_network():
    rows = expected("zoo")
    assert len(rows) == 276
    for row in rows:
        name = row.pop("name")
        topology = load(f"zoo/{name}.gml")
        want = {key: float(value or 0) for key, value in row.items()}
        placed = sum(topology.detail(site).latitude is not None for site in topology.sites)
        found = len(topology.sites), len(topology.links), len(set(topology.components.values())), placed
        wanted = want["nodes"], want["distinct_links"], want["components"]
        assert found == (*wanted, want["nodes"] - want["nodes_without_coords"]), name

        parallel = int(want["edge_records"] - want["distinct_links"] - want["self_loops"])
        for words, told in (
            (f"capacity of {parallel} parallel", parallel),
            (f"dropped {want['self_loops']:.0f} link", want["self_loops"]),
            ("assuming", want["edges_with_LinkSpeedRaw"] < want["edge_records"]),
            ("passed over", False),
        ):
            assert sum(words in note for note in topology.notes) == bool(told), (name, topology.notes)
        if want["max_speed"] and want["edge_records"] == want["distinct_links"]:
            rates = capacities(topology).values()
            assert (min(rates), max(rates)) == (want["min_speed"], want["max_speed"]), name


def test_the_zoos_graphml_is_its_gml():
    twins = sorted(public_data("zoo").glob("*.graphml"))
    assert len(twins) == 10
    for path in twins:
        assert load(f"zoo/{path.name}") == load(f"zoo/{path.stem}.gml")


def test_the_built_in_cogent_is_the_zoos():
    ours, theirs = load_topology("cogent"), load("zoo/Cogentco.gml")
    moved = {
        site
        for site, it in ours.details.items()
        if math.dist(
            (it.latitude, it.longitude), (theirs.detail(site).latitude, theirs.detail(site).longitude)
        )
        > 0.01
    }
    assert (len(ours.details), moved) == (186, {"Hamilton", "Sophia", "Toronto", "Worcester"})


@pytest.mark.parametrize(
    ("name", "sites", "links", "pair", "capacity"),
    [
        ("abilene", 12, 15, ("ATLAng", "IPLSng"), 2.48e9),
        ("germany50", 50, 88, ("Duesseldorf", "Essen"), 40e6),
        ("polska", 12, 18, ("Gdansk", "Warsaw"), 622e6),
    ],
)
def test_sndlib(name, sites, links, pair, capacity):
    topology = load(f"sndlib/{name}.txt")
    assert topology == load(f"sndlib/{name}.xml")
    assert (len(topology.sites), len(topology.links), capacities(topology)[pair]) == (sites, links, capacity)
    assert any("largest module" in note for note in topology.notes) == (name != "abilene")
    assert lay_out(topology).projection


@pytest.mark.parametrize(("name", "capacity"), [("bitspersec.xml", 1e9), ("parallel-arcs.gml", 20e9)])
def test_small_files_that_are_easily_misread(name, capacity):
    assert capacities(load(f"small/{name}")) == {("a", "b"): capacity}


def test_repetita():
    abilene, geant = load("repetita/Abilene.graph"), load("repetita/Geant2012.graph")
    assert (len(abilene.sites), len(abilene.links), len(geant.sites), len(geant.links)) == (11, 14, 40, 61)
    assert set(capacities(abilene).values()) == {9.95328e9}
    assert abilene.detail("0_New_York") == SiteDetails(latitude=40.71427, longitude=-74.00597)
    assert abilene.notes == ()
    assert abilene.links[0].delay == 0.001913  # from New York to Chicago


def test_node_link():
    b4, geant = load("node-link/teal_B4.json"), load("node-link/topohub_topozoo_Geant2012.json")
    assert (len(b4.sites), len(b4.links), set(capacities(b4).values())) == (12, 19, {5000})
    assert b4.notes == ("a rate with no unit is in bit/s, so '5000.0' (links[0]) is 5 kbit/s",)
    assert (len(geant.sites), len(geant.links), geant.detail("NL")) == (37, 58, SiteDetails(52.37, 4.89))
    polska = load("node-link/topohub_sndlib_polska.json")
    assert polska.neighbours == load("sndlib/polska.txt").neighbours


def test_steinlib():
    for row in expected("steiner"):
        topology = load(f"steiner/{row['file']}")
        assert (len(topology.sites), len(topology.links)) == (int(row["nodes"]), int(row["edges"])), row


@pytest.mark.parametrize("name", ["yaml", "gml", "graphml", "node-link"])
def test_awkward_zoo_networks_convert_without_loss(name):
    for network in ("Pern", "Renater2010", "Interoute"):
        assert convert(load(f"zoo/{network}.gml"), FORMATS[name])[1] == []
