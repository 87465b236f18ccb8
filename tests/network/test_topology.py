import hashlib
import os

import pytest

from quickcast_app.cli.options import parse_receivers
from quickcast_app.cli.output import draw_tree
from quickcast_app.errors import InputError
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link
from quickcast_app.network.wiring import conventional_wiring
from tests.network.samples import LINKS, SAMPLES
from tests.support import quickcast, quickcast_json

CLEAN = SAMPLES["wan.csv"]


@pytest.mark.parametrize(("name", "sites", "links"), [("gscale", 12, 19), ("Cogent", 197, 243)])
def test_built_in_topologies(name, sites, links):
    described = quickcast_json("topology", name)
    assert (len(described["sites"]), len(described["links"])) == (sites, links)
    assert len(set(load_topology(name).components.values())) == 1


@pytest.mark.parametrize(("name", "digest"), [("gscale", "6b1fc71ae19d1803"), ("cogent", "bf5d750cd96da1dd")])
def test_the_built_in_links_never_change(name, digest):
    """Switches are wired, and transfers stored, by them."""
    links = [(it.source, it.target, it.capacity) for it in load_topology(name).links]
    assert hashlib.sha256(repr(links).encode()).hexdigest().startswith(digest)


def test_gscale_is_wired_by_its_numbers():
    wiring = conventional_wiring(load_topology("gscale"))
    assert (wiring["dc10"].datapath_id, wiring["dc10"].host_address) == (10, "10.0.0.10")
    assert wiring["dc10"].ports == {"dc8": 2, "dc9": 3, "dc11": 4, "dc12": 5}


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\nFrom;To;Bandwidth (Mbit/s)\nZürich;NO;1500\nNO;010;10\n",
        "SOURCE,TARGET,CAPACITY (GBPS)\nZürich,NO,1.5\n# closed: NO,Oslo,1\nNO,010,0.01\n",
        ",source,target,capacity\n0,Zürich,NO,1500000000.0\n1,NO,010,10000000.0\n",
        'The 19" racks\n' + CLEAN,
        "Links: May\nfrom,to,speed\nZürich,NO,1.5G\nNO,010,10M\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace("1.5", "1,5"),
        "Our WAN\n\n Capacity , TARGET,Source,\n10M,010,NO,\n,,,\n 1.5G , NO , Zu\u0308rich\n",
    ],
)
def test_csv_as_people_save_it(load, content):
    assert load(content).links == LINKS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("sorce,target\na,b\n", "line 1.*did you mean 'source'"),
        ("target,source_port\na,1\n", "line 1: the header has no column 'source'"),
        ("source,target,capacity\na,b,1,5\n", "line 2.*decimal comma"),
        (b"PK\3\4", "workbook"),
        ("a,b\nb,c\n", "no header row"),
        ("source,target\n", "no links"),
        ("source,target,capacty\na,b,1G\n", "line 1.*did you mean 'capacity'"),
        ("source,target,capacity\na,b,quick\n", "line 2: 'quick' is not a rate"),
        ("source,target,capacity\na,b,0\n", "line 2.*above zero"),
        ("source,target,capacity\na,b,1G\nb,c,\n", "line 3.*no capacity"),
        ('source,target,capacity\na,b,"1,500"\n', "line 2.*decimals or thousands"),
        ("source;target;capacity\na;b;1.500\n", "line 2.*decimals or thousands"),
        ("source,target\na,b,c\n", "line 2.*under no column"),
        ("source,target\n,b\n", "line 2: the source is empty"),
        ('source,target\na,"b\nb,c\n', "closing quote"),
        ("source,target\na,\x1b[2J\n", "line 2.*printable"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text file"),
    ],
)
def test_bad_csv_names_the_line_and_the_cause(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


def test_assumptions_are_told(load):
    topology = load("source,target\na,b\nb,a\na,a\nlonely,\n")
    assert topology.sites == ("a", "b", "lonely")
    assert topology.links == (Link("a", "b", 2e10),)
    for word in ("lonely", "assuming 10 Gbit/s", "itself", "parallel"):
        assert sum(word in note for note in topology.notes) == 1


def test_names_that_look_alike_are_pointed_out_and_remarks_are_ignored(load):
    topology = load("source,target,capacity,Remarks\nParis,Rome,1G,new\nPARIS.,Oslo,1G,\n")
    assert topology.notes == ("'Paris' and 'PARIS.' look alike, but are taken as two sites",)


def test_a_name_that_the_locale_lacks_is_spelled_out(tmp_path):
    (tmp_path / "wan.csv").write_text("source,target\n東,b\n")
    done = quickcast("topology", tmp_path / "wan.csv", env=os.environ | {"PYTHONIOENCODING": "latin-1"})
    assert "\\u6771" in done.stdout


def test_a_mistyped_topology_is_bad_input():
    assert "did you mean 'gscale'" in quickcast("topology", "gscal", status=2).stderr
    assert "No such file" in quickcast("topology", "absent.csv", status=2).stderr


def test_a_site_with_a_comma_can_be_a_receiver():
    assert parse_receivers(
        "b, Washington, DC,a,", "s", {it: it for it in ("a", "b", "s", "Washington, DC")}
    ) == [
        "b",
        "Washington, DC",
        "a",
    ]
    assert parse_receivers("all", "s", {it: it for it in "asb"}) == ["a", "b"]


def test_drawing_a_tree():
    arcs = [("s", "a"), ("a", "b"), ("a", "c"), ("b", "d"), ("b", "e"), ("c", "f")]
    assert draw_tree("s", arcs, {"d", "e", "f"}) == "s → a\n├─ b\n│  ├─ d*\n│  └─ e*\n└─ c → f*"
