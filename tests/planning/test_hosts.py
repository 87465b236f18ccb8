"""Plans on random networks whose hosts have random limits, and lack, hold or are being sent the content."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from quickcast_app.network.topology import HostDetails, SiteDetails
from quickcast_app.planning.planner import Load, Planner, Supply
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from tests.planning.networks import random_ends, random_network
from tests.support import with_hosts


def with_random_hosts(rng, topology):
    def limit():
        return rng.choice([None, None, topology.fastest * rng.choice([0.01, 0.5, 3])])

    def hosts(site):
        return tuple(HostDetails(f"{site}-{n}", limit(), limit()) for n in range(rng.choice([0, 1, 2, 5])))

    return replace(topology, details={site: SiteDetails(hosts=hosts(site)) for site in topology.sites})


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_each_host_is_served_once_by_one_that_has_the_bytes_and_no_limit_is_passed(scheme):
    for seed in range(40):
        rng = random.Random(seed)
        topology = with_random_hosts(rng, random_network(rng, 8))
        planner, placed = Planner(topology, load_scheme(scheme)), []
        for _ in range(4):
            source, *others = rng.sample(list(topology.hosts), rng.randint(2, len(topology.hosts)))
            roles = {host: rng.choice("rrrrrrhf") for host in others} | {others[0]: "r"}
            receivers, holders, fed = ([it for it in others if roles[it] == role] for role in "rhf")
            relays = rng.choice([[], receivers, receivers[::2]])
            load = Load({host: rng.choice([1, 1, 1, 0.3]) * topology.fastest for host in receivers}, 0.0)
            placed += (plan := planner.place(Supply([source, *holders], relays, fed), load, 0.0))
            served = {(it.partition, host) for it in plan if not it.backwards for host in it.receivers}
            assert sorted(host for _, host in served) == sorted(receivers), seed
            for it in plan:
                assert it.sender in (source, *holders, *relays, *fed) and it.sender not in it.receivers, seed
                reached = {topology.site_of(it.sender), *(head for _, head in it.tree)}
                assert reached >= set(map(topology.site_of, it.receivers)), seed
        rates, used = planner.rates(0.0), Counter()
        for it in placed:
            used.update({(it.sender, "uplink"): rates[it.key]})
            used.update({(host, "downlink"): rates[it.key] for host in it.receivers})
        for (host, way), rate in used.items():
            assert rate <= 1.000001 * (getattr(topology.hosts[host], way) or rate), seed


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_on_an_idle_network_four_hosts_in_each_site_get_the_trees_of_one(scheme):
    for seed in range(40):
        rng = random.Random(seed)
        source, sites = random_ends(rng, topology := random_network(rng))
        trees = []
        for each in (with_hosts(topology, 1), with_hosts(topology, 4)):
            hosts = each.hosts_named(*sites)
            load = Load(dict.fromkeys(hosts, 1e9), 0.0)
            plan = Planner(each, load_scheme(scheme)).place(Supply([f"{source}-1"], hosts), load, 0.0)
            trees.append([it.tree for it in plan])
        assert trees[0] == trees[1], seed
