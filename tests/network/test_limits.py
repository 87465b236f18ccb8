"""Files that would take all the memory or time are refused at the limits that docs/topologies.md states."""

import pytest

from quickcast_app.errors import InputError
from quickcast_app.network.load import MAX_FILE_BYTES, load_topology
from quickcast_app.text import document
from tests.network.samples import SAMPLES


@pytest.mark.parametrize(
    ("name", "start", "opening"),
    [
        ("wan.yaml", "links:\n", "- "),
        ("wan.yaml", "links: ", "[\n"),
        ("wan.json", '{"nodes": ', "["),
        ("wan.gml", "graph [ ", "a [ "),
        ("wan.graphml", "<graphml>", "<a>"),
        ("wan.xml", "<network><networkStructure>", "<a>"),
    ],
)
def test_deep_nesting(load, name, start, opening):
    with pytest.raises(InputError, match="deeper than the limit of 32 levels"):
        load(start + opening * 100_000, name)


@pytest.mark.parametrize("name", ["wan.yaml", "wan.json", "wan.gml", "wan.graphml", "wan.xml"])
def test_too_many_values(load, name, monkeypatch):
    monkeypatch.setattr(document, "MAX_VALUES", 10)
    with pytest.raises(InputError, match="the file holds more than the limit of 10 values"):
        load(SAMPLES[name], name)


def test_too_many_lines(load):
    with pytest.raises(InputError, match="more than the limit of 500,000 lines"):
        load("NODES (\n" + "a\n" * 500_000, "wan.txt")


def test_a_count_that_the_file_does_not_bear_out(load):
    with pytest.raises(InputError, match="line 2: a file of this length cannot link 400000 nodes"):
        load("SECTION Graph\nNodes 400000\nEdges 0\nEND\n", "wan.stp")


def test_too_many_bytes(tmp_path):
    with (tmp_path / "wan.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 16,000,000 bytes"):
        load_topology(file.name)


def test_an_alias_bomb(load):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 20)]
    with pytest.raises(InputError, match="limit of 500,000 values, once its aliases are expanded"):
        load("\n".join(["a0: &a0 x", *levels]), "wan.yaml")
    with pytest.raises(InputError, match=r"line 1: .*limit of 32 levels, once its aliases are expanded"):
        load("links: &a [*a]", "wan.yaml")


@pytest.mark.parametrize("name", ["wan.graphml", "wan.xml"])
def test_xml_entities(load, name, tmp_path):
    (tmp_path / "other.txt").write_text("NO")
    body = SAMPLES[name].split("?>")[-1].replace("NO", "&e;")
    for entity in ('"NO"', f'SYSTEM "{tmp_path / "other.txt"}"'):
        with pytest.raises(InputError, match="line 1: XML entities are not allowed"):
            load(f"<!DOCTYPE x [<!ENTITY e {entity}>]>{body}", name)
