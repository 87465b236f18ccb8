import json
from dataclasses import replace

import pytest

from quickcast_app.errors import InputError
from quickcast_app.network.convert import convert
from quickcast_app.network.delays import with_delays
from quickcast_app.network.formats import FORMATS
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, SiteDetails, Topology
from tests.support import quickcast

LONDON, NEW_YORK = SiteDetails(51.51, -0.13), SiteDetails(40.71, -74.01)


def gml(*edges, directed=0):
    return f'graph [ directed {directed} node [ id 0 label "a" ] node [ id 1 label "b" ] {" ".join(edges)} ]'


def edge(attributes, source=0):
    return f"edge [ source {source} target {1 - source} capacity 1000000 {attributes} ]"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("wan.csv", "source,target,delay\nb,a,4.5ms\n"),
        ("wan.csv", "source,target,delay\na,b,4500 µs\n"),
        ("wan.csv", "source,target,delay\na,b,0.0045s\n"),
        ("wan.csv", "From;To;Latency (ms)\na;b;4,5\n"),
        ("wan.csv", "SOURCE,TARGET,DELAY_MS\na,b,4.5\n"),
        ("wan.csv", "source,target,One-way delay [µs]\na,b,4500\n"),
        ("wan.csv", "source,target,delay\na,b,1ms\nb,a,4.5ms\n"),
        ("wan.yaml", "links:\n  - {source: a, target: b, delay: 4.5 ms}\n"),
        ("wan.gml", gml(edge('delay "4.5ms"'))),
        ("wan.gml", gml(edge("latency_ms 4.5"))),
        ("wan.gml", gml(edge("delay_ms 4.5"), edge("", source=1), directed=1)),
        ("wan.graph", "NODES 2\nlabel x y\na 0 0\nb 0 0\nEDGES 1\nsrc dest bw delay\n1 0 1000 4500\n"),
    ],
)
def test_a_delay_as_people_write_it(load, name, text):
    assert [link.delay for link in load(text, name).links] == [0.0045]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("wan.csv", "source,target,delay\na,b,-5ms\n", "line 2: a delay cannot be negative, as '-5ms' is"),
        ("wan.csv", "source,target,delay_ms\na,b,-0.5\n", "cannot be negative"),
        ("wan.csv", "source,target,delay\na,b,45\n", "'45' has no unit; write it like 45ms"),
        ("wan.csv", "source,target,delay\na,b,45 Mbit/s\n", "is not a delay"),
        ("wan.csv", "source,target,capacity (ms)\na,b,45\n", "is not a rate"),
        ("wan.yaml", "links: [{source: a, target: b, delay: 45s}]", "above the limit of 10 s"),
        ("wan.gml", gml(edge("delay -5")), "cannot be negative"),
    ],
)
def test_a_wrong_delay_is_named(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(text, name)


def test_another_tools_delay_with_no_unit_is_passed_over_once(load):
    topology = load(gml(edge("delay 26"), edge("delay 30", source=1), directed=1), "wan.gml")
    assert topology.links == (Link("a", "b", 1e6),)
    (note,) = topology.notes
    assert "passed over the attribute 'delay'" in note and "delay_ms" in note


def test_arcs_that_differ_keep_their_round_trip(load):
    topology = load(gml(edge("delay_ms 10"), edge("delay_ms 30", source=1), directed=1), "wan.gml")
    assert topology.links[0].delay == 0.02 and "different delay each way" in topology.notes[0]


@pytest.mark.parametrize("name", ["csv", "repetita"])
def test_tables_hold_delays(load, name):
    topology = Topology.build("wan", [Link("a", "b", delay=0.045123), Link("b", "c")])
    text, notes = convert(topology, FORMATS[name])
    assert (load(text, f"wan{FORMATS[name].suffixes[0]}").links, notes) == (topology.links, [])
    assert "cannot hold this topology's delay" in convert(topology, FORMATS["sndlib"])[1][0]


def test_geo_is_light_in_a_fibre_on_the_great_circle():
    details = {
        "London": LONDON,
        "New York": NEW_YORK,
        "east": SiteDetails(0, 179),
        "west": SiteDetails(0, -179),
    }
    links = [Link("London", "New York", delay=1.0), Link("east", "west"), Link("west", "unplaced", delay=0.3)]
    topology = with_delays(Topology.build("wan", links, details=details), "geo")
    delays = {link.source: link.delay for link in topology.links}
    assert delays == pytest.approx({"London": 5570 / 2e5, "east": 222.4 / 2e5, "unplaced": 0.3}, rel=0.002)
    assert topology.notes == ()


def test_geo_puts_a_few_junctions_amid_their_neighbours():
    cogent = with_delays(load_topology("cogent"), "geo")
    assert "junction1, junction2, junction3 and 8 more" in cogent.notes[0]
    assert all(0 < link.delay < 0.04 for link in cogent.links)


def test_geo_names_the_sites_that_it_cannot_place():
    triangle = [Link("a", "b"), Link("b", "c"), Link("a", "c")]
    with pytest.raises(InputError, match="wan has none for c;"):
        with_delays(Topology.build("wan", triangle, details={"a": LONDON, "b": NEW_YORK}), "geo")
    gscale = load_topology("gscale")
    with pytest.raises(InputError, match="has none for leaf;"):
        with_delays(
            Topology.build("wan", [*gscale.links, Link("dc1", "leaf")], details=gscale.details), "geo"
        )


def test_the_command_shows_replaces_and_writes_delays(tmp_path):
    shown = quickcast("topology", "gscale", "--delay", "20ms").stdout
    assert "19 links of 10 Gbit/s and 20 ms" in shown and "dc1 - dc2" in shown
    quickcast("topology", "gscale", "--delay", "geo", "-o", path := tmp_path / "gscale.yaml")
    assert load_topology(str(path)) == with_delays(load_topology("gscale"), "geo")
    links = json.loads(quickcast("topology", path, "--delay", "0", "--json").stdout)["links"]
    assert {link["delay"] for link in links} == {0}
    assert "cannot be negative" in quickcast("topology", "gscale", "--delay", "-5ms", status=2).stderr
    assert "neither geo nor" in quickcast("topology", "gscale", "--delay", "goe", status=2).stderr


def test_scaling_and_turning_a_link_keep_its_delay():
    link = Link("b", "a", 1e9, delay=0.01)
    assert Topology.build("wan", [link]).scaled_to(1e6).links == (replace(link.reversed(), capacity=1e6),)
    assert link.reversed().delay == 0.01
