from dataclasses import replace
from itertools import combinations
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quickcast_app.network.convert import convert
from quickcast_app.network.formats import FORMATS, WRITTEN, detect
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, SiteDetails, Topology
from quickcast_app.network.wiring import conventional_wiring, with_wiring
from tests.network.samples import LINKS, SAMPLES
from tests.support import quickcast

WORDS = ["NO", "010", "1e3", "null", "Zürich", "東京", "a.b", "-x", "source"]
PUNCTUATED = [
    "New York",
    "Paris, TX",
    "a: b",
    "<<",
    "~",
    "# 1",
    "=1+1",
    "'=x",
    'say "hi"',
    "<b>&amp;",
    "*a",
    "a;b",
]
RATES = st.floats(1e6, 1e13)
DELAYS = st.just(0.0) | st.floats(1e-9, 10)


@st.composite
def topologies(draw):
    sites = draw(st.lists(st.sampled_from(WORDS + PUNCTUATED), min_size=2, max_size=5, unique=True))
    pairs = draw(st.lists(st.sampled_from(list(combinations(sites, 2))), min_size=1, unique=True))
    links = [Link(*pair, draw(RATES)) for pair in pairs]
    links = [
        replace(it, capacity_back=draw(st.none() | RATES), share=draw(st.floats(0.01, 1)), delay=draw(DELAYS))
        for it in links
    ]
    place = draw(st.floats(-90, 90)), draw(st.floats(-180, 180))
    details = SiteDetails(*place, draw(RATES), datapath_id=draw(st.integers(1, 2**64 - 1)))
    return with_wiring(Topology.build("wan", links, sites, (), {sites[0]: details}, draw(st.none() | RATES)))


def read_back(text, name):
    path = Path(f"wan{FORMATS[name].suffixes[0]}")
    return replace(detect(text, path).parse(text, path), notes=())


@pytest.mark.parametrize("name", ["yaml", "gml", "graphml", "node-link"])
@settings(max_examples=25)
@given(topology=topologies())
def test_these_formats_hold_everything(name, topology):
    text, notes = convert(topology, FORMATS[name])
    assert (read_back(text, name), notes) == (topology, [])


@pytest.mark.parametrize("name", WRITTEN)
def test_every_format_holds_names_and_capacities(name):
    sites = WORDS if FORMATS[name].words_only else WORDS + PUNCTUATED
    links = [Link(sites[0], site, 1e9 / number) for number, site in enumerate(sites[1:], start=1)]
    topology = Topology.build("wan", links, ["alone"])
    text, notes = convert(topology, FORMATS[name])
    assert (read_back(text, name), notes) == (topology, [])


def test_what_a_format_cannot_hold_is_said():
    topology = Topology.build("wan", [Link("New York", "New_York", 1e9, capacity_back=2e9)])
    text, notes = convert(topology, FORMATS["sndlib"])
    assert read_back(text, "sndlib").links == (Link("New_York", "New_York-1", 2e9),)
    assert (
        "'New York' is 'New_York-1'" in notes[0] and "cannot hold this topology's capacity_back" in notes[1]
    )


def test_networkx_reads_what_we_write():
    cogent = load_topology("cogent")
    for name, parse in (("gml", nx.parse_gml), ("graphml", nx.parse_graphml)):
        graph = parse(convert(cogent, FORMATS[name])[0])
        assert (len(graph), graph.size(), graph["Albany"]["New York"]["capacity"]) == (197, 243, 1e10)


def test_the_command_converts_and_never_writes_over_its_input(tmp_path):
    (source := tmp_path / "wan.gml").write_text(SAMPLES["wan.gml"])
    quickcast("topology", source, "--wiring", "-o", tmp_path / "wan.yaml")
    converted = load_topology(str(tmp_path / "wan.yaml"))
    assert [(it.source, it.target, it.capacity) for it in converted.links] == [
        (it.source, it.target, it.capacity) for it in LINKS
    ]
    assert converted.detail("NO").datapath_id == 2
    assert conventional_wiring(converted) == conventional_wiring(load_topology(str(source)))
    assert "is the file being read" in quickcast("topology", source, "-o", source, status=2).stderr
    assert source.read_text() == SAMPLES["wan.gml"]
