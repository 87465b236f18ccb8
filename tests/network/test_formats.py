"""Each format's right values, and the line and the cause of each mistake."""

import pytest

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, SiteDetails
from tests.network.samples import LINKS, SAMPLES, SAVED_AS, ZURICH


@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_however_it_was_saved(load, name):
    details = {} if name == "wan.csv" else {"Zürich": SiteDetails(*ZURICH)}
    for way, save in SAVED_AS.items():
        topology = load(save(SAMPLES[name]), name)
        assert (topology.links, topology.details, topology.notes) == (LINKS, details, ()), way


@pytest.mark.parametrize("name", SAMPLES)
def test_the_content_tells_the_format(load, name):
    for other in ("wan", "wan.txt", "wan.csv", "wan.gml"):
        assert load(SAMPLES[name], other).links == LINKS


@pytest.mark.parametrize("name", sorted(SAMPLES.keys() - {"wan.csv", "wan.yaml"}))
def test_a_file_cut_short_is_never_taken_for_a_smaller_network(load, name):
    """CSV and YAML have no closing mark to miss."""
    text = SAMPLES[name].rstrip()
    for length in range(0, len(text), 3):
        with pytest.raises(InputError):
            load(text[:length], name)


def test_our_yaml_holds_everything(load):
    text = """
    version: 1
    Default-Capacity: 10G
    sites:
      - {name: b, datapath_id: 000000000000001a, host_address: 192.0.2.7, host_port: 48, uplink: 1G}
      - name: a
        latitude: 47,5
        longitude: -8
        downlink: 2 Gbit/s
        notes: leased until May
      - off
    links:
      - &slow {source: b, target: a, capacity: 100M, capacity_back: 20M, share: 50%, source_port: 7}
      - {<<: *slow, target: off, source_port: 8}
      - [a, off]
    """
    topology = load(text, "wan.yaml")
    assert topology.links == (
        Link("a", "b", 20e6, 100e6, 0.5, target_port=7),
        Link("a", "off", 10e9),
        Link("b", "off", 100e6, 20e6, 0.5, source_port=8),
    )
    assert topology.details == {
        "a": SiteDetails(47.5, -8, downlink=2e9),
        "b": SiteDetails(uplink=1e9, datapath_id=26, host_address="192.0.2.7", host_port=48),
    }


def test_only_discovery_can_do_without_links(load):
    assert load("default_capacity: 1G", "wan.yaml", allow_empty=True).default_capacity == 1e9
    with pytest.raises(InputError, match=r"has no links.*--observe-links"):
        load("default_capacity: 1G", "wan.yaml")


def test_arcs_give_each_direction_its_capacity(load):
    topology = load(SAMPLES["wan.graph"].replace("e3 2 1 1 10000", "e3 2 1 1 2500"), "wan.graph")
    assert (topology.links[0], topology.notes) == (Link("010", "NO", 2.5e6, 1e7), ())


@pytest.mark.parametrize(
    ("arcs", "capacity", "capacity_back"),
    [
        ("ab ab", 20e9, None),
        ("ab ab ba ba", 20e9, None),
        ("ab ab ba", 20e9, 10e9),
        ("ba ab ba", 10e9, 20e9),
        ("ab:3 ab", 6e9, None),
        ("ab:3 ab:4 ba:1 ba", 7e9, 4e9),
        ("ab ba:2 ba:3", 5e9, None),
    ],
)
def test_parallel_arcs_add_up_whether_their_capacities_are_given_or_assumed(
    load, arcs, capacity, capacity_back
):
    edges = ""
    for arc in arcs.split():
        given = f"capacity {arc[3:]}e9" if ":" in arc else ""
        edges += f'edge [ source "{arc[0]}" target "{arc[1]}" {given} ]\n'
    topology = load(f'graph [ directed 1 node [ id "a" ] node [ id "b" ] {edges} ]', "wan.gml")
    assert topology.links == (Link("a", "b", capacity, capacity_back),)


@pytest.mark.parametrize(("unit", "rate"), [("BITSPERSEC", 10), ("KbitsPerSec", 1e4), ("GBITPERSEC", 1e10)])
def test_sndlib_units_in_either_spelling(load, unit, rate):
    native = SAMPLES["wan.txt"].replace("NODES", f"META (\n unit = {unit}\n)\nNODES")
    xml = SAMPLES["wan.xml"].replace("<networkS", f"<meta><unit>{unit}</unit></meta><networkS")
    assert load(native, "wan.txt").links[0] == load(xml, "wan.xml").links[0] == Link("010", "NO", rate)


def test_sndlib_links_are_arcs_if_all_are_listed_each_way(load):
    def with_links(*links):
        rows = "".join(f"  M ( {ends} ) {capacity} 0 0 0 ( )\n" for ends, capacity in links)
        return load(SAMPLES["wan.txt"].replace("LINKS (\n", f"LINKS (\n{rows}"), "wan.txt")

    directed = with_links(("NO Zürich", 1500), ("010 NO", 4))
    assert directed.links == (Link("010", "NO", 4e6, 1e7), LINKS[1])
    assert directed.notes == ("every link is listed once each way; taking each pair as one full-duplex link",)
    assert with_links(("010 NO", 4)).links == (Link("010", "NO", 14e6), LINKS[1])


def test_a_repeated_json_key_is_refused(load):
    with pytest.raises(InputError, match=r"wan\.json: the key 'capacity' appears twice"):
        load(SAMPLES["wan.json"].replace('"10M"', '"10M", "capacity": "1G"'), "wan.json")


def test_yaml_merges_in_order_and_through_other_merges(load):
    text = """links:
      - &one {source: a, target: b, capacity: 1G}
      - &two {<<: *one, target: c, capacity: 2G}
      - {<<: [*two, *one], source: "<<"}
      - {<<: *two, source: d}
    """
    links = {(it.source, it.target): it.capacity for it in load(text, "wan.yaml").links}
    assert links == {("a", "b"): 1e9, ("a", "c"): 2e9, ("<<", "c"): 2e9, ("c", "d"): 2e9}


def test_repeated_labels_parallel_links_and_loops(load):
    text = """graph [ node [ id 4 label "Perth" ] node [ id 7 label "Perth" ] node [ id 8 label "A&amp;M" ]
    edge [ source 4 target 7 LinkSpeedRaw 64000 ] edge [ source 7 target 4 LinkSpeedRaw 128000 ]
    edge [ source 8 target 8 LinkSpeedRaw 1e9 ] edge [ source 7 target 8 ] ]"""
    topology = load(text, "wan.gml")
    assert topology.links == (Link("A&M", "Perth-7", 128e3), Link("Perth-4", "Perth-7", 192e3))
    assert len(topology.notes) == 4
    for words in ("'Perth' is 'Perth-4'", "1 of 4 links have no capacity", "to itself", "1 parallel"):
        assert any(words in note for note in topology.notes)


@pytest.mark.parametrize(
    ("name", "old", "new", "note"),
    [
        ("wan.csv", "10M", "100", "a rate with no unit is in bit/s, so '100' (line 3) is 100 bit/s"),
        ("wan.csv", "1.5G", "1.5GB", "a capital B means bytes, so '1.5GB' (line 2) is 12 Gbit/s"),
        ("wan.yaml", "10 Mbit/s", "10", "so '10' (line 10) is 10 bit/s"),
        ("wan.json", '"capacity": "10M"', '"bw": 10', "attribute 'bw'; did you mean 'capacity'?"),
        ("wan.json", '"directed": false', '"directed": true', "2 link(s) are given in one direction only"),
        ("wan.txt", "1500.00", "0.00", "1 link(s) have no installed capacity"),
    ],
)
def test_a_doubtful_reading_is_said_once(load, name, old, new, note):
    assert sum(note in each for each in load(SAMPLES[name].replace(old, new), name).notes) == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("wan.yaml", "version: 1", "version: 2", "line 1: .*only version 1"),
        ("wan.yaml", "links:", "link:", "line 6: unknown key 'link'; did you mean 'links'"),
        ("wan.yaml", "    capacity", "    capacty", "line 10: .*did you mean 'capacity'"),
        ("wan.yaml", "target: 010", "target: 10", "line 9: unknown site '10'; did you mean '010'"),
        ("wan.yaml", "  010:", "  NO:", r"line 5: 'NO' is given twice \(see line 4\)"),
        ("wan.yaml", "1.5G", "1,5G", "line 7: the comma before '5G'"),
        ("wan.yaml", "10 Mbit/s", "10,000", "line 10: .*decimals or thousands"),
        ("wan.yaml", "    capacity: 10 Mbit/s\n", "", "line 8: this link has no capacity"),
        ("wan.yaml", "    target", "\ttarget", "line 9: .*has a tab"),
        ("wan.yaml", "47.37", "147.37", "line 3: '147.37' is not a number from -90 to 90"),
        ("wan.yaml", ", longitude: 8.54", "", "line 3: .*both latitude and longitude"),
        (
            "wan.yaml",
            "  NO:\n  010:",
            "  NO: {datapath_id: 7}\n  010: {datapath_id: 0x7}",
            "line 5: .*already",
        ),
        ("wan.yaml", "  NO:", "  NO: {datapath_id: 1000000000000001}", "line 4: .*hexadecimal or decimal"),
        ("wan.yaml", "  NO:", "  NO: {host_address: 239.0.0.1}", "line 4: .*cannot be the address"),
        ("wan.yaml", "  NO:", "  NO: !!set {a}", "line 4: the YAML tag"),
        ("wan.yaml", "links:", "---\nlinks:", "line 7: a second YAML document"),
        ("wan.gml", "target 2", "target 3", "line 7: this link ends at '3'"),
        ("wan.gml", "id 2", "id 1", "line 5: another node already has the id '1'"),
        ("wan.gml", '"NO"', '"NO', "line 4: the closing quote is missing"),
        ("wan.gml", '"NO"', "“NO”", "line 4: .*straight double quotes"),
        ("wan.gml", "edge [ source 1", "egde [ source 1", "line 7: .*did you mean 'edge'"),
        ("wan.gml", "  edge [ source 1", "] edge [ source 1", "line 8: expected a key"),
        ("wan.graphml", '<edge source="NO"', '<egde source="NO"', "line 9: .*did you mean 'edge'"),
        ("wan.graphml", ' target="010"', "", "line 9: this edge has no target"),
        ("wan.graphml", "1500000000", "fast", "line 8: 'fast' is not a rate"),
        ("wan.graphml", '"NO"/>', '"AT&T"/>', "line 7: not valid XML"),
        ("wan.json", '"links"', '"link"', "top level: .*did you mean 'links'"),
        ("wan.json", "8.54", "null", r"nodes\[0\]: '' is not a number"),
        ("wan.json", '{"id": "NO"}', '{"name": "NO"}', r"nodes\[1\]: this needs 'id'"),
        ("wan.json", '"10M"}', '"10M"},', "line 4: not valid JSON"),
        ("wan.json", '"10M"', "-1", r"links\[1\]: '-1' is not a rate"),
        ("wan.txt", "( NO 010 )", "( NO 10 )", "line 9: this link ends at '10'"),
        ("wan.txt", "LINKS", "LINK", "line 7: .*did you mean 'LINKS'"),
        ("wan.txt", "1500.00", "1,500", "line 8: .*decimals or thousands"),
        ("wan.txt", "  NO\n", "  New York\n", "line 4: expected a node like"),
        ("wan.xml", "<target>010</target>", "", "line 9: this link has no target"),
        ("wan.xml", "10.0", "ten", "line 9: 'ten' is not a number"),
        ("wan.graph", "EDGES 4", "EDGES 3", "line 12: there are more rows than the 3"),
        ("wan.graph", "EDGES 4", "EDGES 5", "line 7: EDGES announces 5 rows"),
        ("wan.graph", "e3 2 1", "e3 3 1", "line 12: this link ends at '3'"),
    ],
)
def test_a_mistake_is_named_by_place_and_cause(load, name, old, new, message):
    assert old in SAMPLES[name]
    with pytest.raises(InputError, match=f"{name}, {message}"):
        load(SAMPLES[name].replace(old, new, 1), name)
