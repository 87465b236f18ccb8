import itertools
import math
from xml.etree import ElementTree

import pytest

from quickcast_app.drawing.pictures import Partition, Tree, draw_plan, draw_topology
from quickcast_app.errors import InputError
from quickcast_app.network.layout import lay_out
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, SiteDetails, Topology
from tests.support import run_in_process


def texts_in(svg):
    return [each.text for each in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_names_stay_text_in_svg(tmp_path):
    names = ["<script>x</script>", "AT&T", r"$\alpha$", "東京"]
    (tmp_path / "$x$.csv").write_text("source,target\n" + "".join(f"hub,{name}\n" for name in names))
    done = run_in_process("topology", tmp_path / "$x$.csv", "--plot", tmp_path / "wan.svg")
    assert {*names, "hub", "$x$"} <= set(texts_in(tmp_path / "wan.svg"))
    assert done.stderr.count("assuming 10 Gbit/s") == 1

    done = run_in_process("topology", tmp_path / "$x$.csv", "--plot", tmp_path / "wan.png")
    assert (tmp_path / "wan.png").read_bytes().startswith(b"\x89PNG")
    assert done.stderr.count("the font lacks some letters") == 1


def test_a_plan_shows_its_stripes(tmp_path):
    (tmp_path / "ring.csv").write_text("source,target,capacity\ns,a,8G\na,t,8G\ns,b,8G\nb,t,8G\n")
    transfer = ["--source", "s", "--to", "t", "--size", "20GB", "--scheme", "quickcast-plus"]
    done = run_in_process(
        "plan", "--topology", tmp_path / "ring.csv", *transfer, "--plot", tmp_path / "plan.svg"
    )
    for words in ("2 trees, 16 Gbit/s, 10 s", "s → a → t*", "s → b → t*"):
        assert words in done.stdout
    captions = {f"Partition 1, tree {number}: 2 links, 10 GB at 8 Gbit/s" for number in (1, 2)}
    assert captions <= set(texts_in(tmp_path / "plan.svg"))


def test_every_site_of_cogent_is_named_and_no_name_covers_another():
    cogent = load_topology("cogent")
    names = [it for it in draw_topology(cogent, "").axes.texts if it.get_text() in cogent.sites]
    assert len(names) == 197
    boxes = [name.get_window_extent() for name in names]
    assert not any(one.padded(-1).overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_plan_on_a_large_network_names_only_its_own_sites():
    cogent, tree = load_topology("cogent"), Tree([("Paris", "Lille"), ("Lille", "London")], "the tree")
    sheet = draw_plan(cogent, "Paris", [Partition(["London"], [tree], "Paris")], "title", "subtitle")
    assert {it.get_text() for it in sheet.axes.texts} == {"Paris", "Lille", "London", "title", "subtitle"}


def test_a_ring_without_coordinates_is_laid_out_as_a_ring():
    ring = Topology.build("ring", [Link(str(n), str((n + 1) % 12)) for n in range(12)])
    for place in lay_out(ring).positions.values():
        assert math.dist(place, (0.5, 0.5)) == pytest.approx(0.5, abs=0.03)


def test_the_date_line_splits_nothing():
    details = {
        "Tokyo": SiteDetails(36, 140),
        "Honolulu": SiteDetails(21, -158),
        "Seattle": SiteDetails(48, -122),
    }
    pacific = Topology.build("t", [Link("Tokyo", "Honolulu"), Link("Honolulu", "Seattle")], details=details)
    places = lay_out(pacific).positions
    assert sorted(places, key=places.get) == ["Tokyo", "Honolulu", "Seattle"]


def test_a_network_too_large_to_draw_is_refused():
    with pytest.raises(InputError, match="room for 2,000 sites"):
        draw_topology(Topology.build("t", [Link("hub", str(n)) for n in range(2000)]), "")
