"""docs/discovery.md, on switches whose ids, ports and hosts the controller has never been told."""

import random

import pytest

from tests.lab.driver import arcs_of
from tests.lab.foreign import foreign_network
from tests.support import documented, health, request, wait_for

LINKS = [("oslo", "bern"), ("bern", "rome"), ("oslo", "hub"), ("hub", "rome")]
AGENTS = ("oslo", "bern", "rome")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with foreign_network(tmp_path_factory.mktemp("foreign"), LINKS) as network:
        for site in AGENTS:
            network.start_agent(site)
        yield network


def found(condition):
    def met():
        topology = health(8080) and request(8080, "GET", "/v1/topology")[1]
        return topology and condition(topology) and topology

    return wait_for(met)


def ports(topology):
    near = {(link["source"], link["target"]): link["source_port"] for link in topology["links"]}
    return near | {(link["target"], link["source"]): link["target_port"] for link in topology["links"]}


def copy(network, name, *receivers):
    data = random.Random(name).randbytes(300_000)
    (network.root("oslo") / name).write_bytes(data)
    transfer = network.machine.json(f"quickcast send oslo:{name} --to {','.join(receivers)} --json")
    assert all((network.root(site) / name).read_bytes() == data for site in receivers)
    return transfer


def test_one_default_capacity_is_enough_under_ryu_manager(network):
    box, sites = network.machine, network.sites
    file, command = documented("discovery.md", "With one default")
    (box.folder / "wan.yaml").write_text(file)
    controller = box.spawn(command.replace("ryu-manager", "exec ryu-manager"), "ryu.log")
    topology = found(lambda now: [link["up"] for link in now["links"]] == [True] * 4)
    topology = found(lambda now: sum(bool(site["host_address"]) for site in now["sites"]) == 3)
    names = {site: site if site in AGENTS else sites[site].bridge for site in sites}
    assert {site["name"]: (site["datapath_id"], site["host_address"]) for site in topology["sites"]} == {
        names[site]: (wired.datapath_id, wired.host_address if site in AGENTS else None)
        for site, wired in sites.items()
    }
    assert ports(topology) == {
        (names[site], names[other]): port for site in sites for other, port in sites[site].ports.items()
    }
    assert {link["capacity"] for link in topology["links"]} == {1e8}
    copy(network, "first", "bern", "rome")

    box.run(f"ip link set {network.interface('oslo', 'bern')} down")
    found(lambda now: not all(link["up"] for link in now["links"]))
    assert ("rome", "bern") in arcs_of(copy(network, "second", "bern"))
    box.run(f"ip link set {network.interface('oslo', 'bern')} up")
    assert found(lambda now: all(link["up"] for link in now["links"]))["mismatches"] == []
    box.stop(controller)
    assert "Traceback" not in (box.folder / "ryu.log").read_text()


def test_wiring_that_contradicts_the_file_is_reported_under_os_ken(network):
    box, sites = network.machine, network.sites
    (box.folder / "wrong.csv").write_text(
        "source,target,capacity,source_port\n"
        "oslo,bern,50M,60\nbern,rome,50M,\noslo,hub,50M,\nhub,rome,50M,\noslo,rome,50M,\n"
    )
    serve = "exec quickcast serve --observe-links --topology wrong.csv --framework os-ken"
    controller = box.spawn(serve, "os-ken.log")
    expected = [
        f"the link from oslo to bern is on port {sites['oslo'].ports['bern']}, but the file says 60",
        "the file has a link between oslo and rome, but none has been found",
    ]
    topology = found(lambda now: sorted(now["mismatches"]) == sorted(expected))
    assert ports(topology)["hub", "rome"] == sites["hub"].ports["rome"]  # known only by where it lies
    assert box.json("quickcast status --json")["mismatches"] == topology["mismatches"]
    assert len(arcs_of(copy(network, "third", "rome"))) == 2
    box.stop(controller)
    assert "Traceback" not in (box.folder / "os-ken.log").read_text()
