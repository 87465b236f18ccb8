"""Several hosts in a site, in topology files and in the commands that need no controller."""

import pytest

from quickcast_app.errors import InputError
from quickcast_app.network.formats import own_yaml
from quickcast_app.network.topology import HostDetails, Link, SiteDetails, Topology
from quickcast_app.network.wiring import conventional_wiring, with_wiring
from tests.support import documented, quickcast, quickcast_json, with_hosts

(EXAMPLE,) = documented("topologies.md", "Several hosts in a site")
LINE = Topology.build("line", [Link("a", "b"), Link("b", "c")])


def test_the_manuals_example(load):
    topology = load(EXAMPLE, "wan.yaml")
    assert topology.hosts_at == {"dc1": ("store1", "store2"), "dc2": ("a", "b", "c"), "dc3": ("dc3",)}
    assert [topology.hosts[name].uplink for name in ("store1", "store2", "a")] == [20e9, 5e9, None]
    assert conventional_wiring(topology)["dc2"].hosts == {
        "a": ("10.0.0.2", 1),
        "b": ("10.1.0.2", 4),
        "c": ("10.2.0.2", 5),
    }
    for each in (topology, with_wiring(topology)):
        assert load(own_yaml.write(each), "wan.yaml") == each


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ("a: {hosts: [x]}, b: {hosts: [x]}", "host 'x' is listed twice, at 'a' .* and at 'b'.* as in 'b-x'"),
        ("a: {hosts: [x, x]}, b: {}", "host 'x' is listed twice"),
        ("a: {hosts: [b]}, b: {hosts: [y, z]}", "host 'b' has the name of a site, which stands for y, z"),
        ("a: {hosts: [a, x]}, b: {}", "host 'a' has the name of a site, which stands for a, x"),
        ("a: {hosts: [x], host_port: 3}, b: {}", "give each its own host_address and host_port"),
        ("a: {hosts: {x: {host_port: 3}, y: {host_port: 3}}}, b: {}", "port 3 of 'a'"),
        ("a: {hosts: {x: {host_address: 10.1.1.1}}}, b: {host_address: 10.1.1.1}", "host address 10.1.1.1"),
        ("a: {hosts: {x: {latitude: 3}}}, b: {}", "unknown key 'latitude'"),
        ("a: {hosts: 4}, b: {}", "`hosts` must be a list of names"),
        ("a: {}, c: {hosts: [b]}", "'b' is a host; links join sites, such as 'c'"),
    ],
)
def test_a_mistake_names_its_cause(load, sites, message):
    with pytest.raises(InputError, match=message):
        load(f"sites: {{{sites}}}\nlinks: [[a, b, 1G]]", "wan.yaml")


@pytest.mark.parametrize("count", [1, 2, 600])
def test_more_hosts_move_no_cable_and_share_no_port_or_address(count):
    before, after = conventional_wiring(LINE), conventional_wiring(with_hosts(LINE, count))
    for site, wired in after.items():
        assert (wired.ports, wired.hosts[f"{site}-1"]) == (before[site].ports, before[site].hosts[site])
        assert (
            len({*wired.ports.values(), *(it.port for it in wired.hosts.values())})
            == len(wired.ports) + count
        )
    assert len({it.address for wired in after.values() for it in wired.hosts.values()}) == 3 * count


def test_a_site_can_stand_for_its_first_host(load):
    topology = load(EXAMPLE, "wan.yaml").with_one_host_each()
    assert list(topology.hosts) == ["dc1", "dc2", "dc3"]
    narrow = SiteDetails(uplink=9, hosts=(HostDetails("x", downlink=2), HostDetails("y", uplink=1)))
    alone = Topology.build("two", [Link("a", "b")], details={"a": narrow}).with_one_host_each()
    assert alone.detail("a") == SiteDetails(uplink=9, downlink=2)


def test_plan_takes_hosts_and_lists_them_for_a_site_that_is_to_send(tmp_path):
    (tmp_path / "wan.yaml").write_text(EXAMPLE)
    line = "plan", "--topology", tmp_path / "wan.yaml", "--to=all", "--size=10GB"
    plan = quickcast_json(*line, "--source=store1", "--plot", tmp_path / "plan.svg")
    assert plan["completion"] == dict.fromkeys(["a", "b", "c", "dc3", "store2"], 8.0)
    assert [arc for it in plan["partitions"] for stream in it["streams"] for arc in stream["tree"]] == [
        ["dc1", "dc2"],
        ["dc2", "dc3"],
    ]
    assert "name one of its hosts: store1, store2" in quickcast(*line, "--source=dc1", status=2).stderr
