"""Hosts by number. A site's only host has the site's number, and all others come after the sites."""

import numpy as np

from quickcast_app.network.topology import Topology

# A host with a number of its own has three arcs, after the sites'. The last limits what it sends within its
# site if it has no uplink, since no link does.
UPLINK, DOWNLINK, LOCAL = range(ARCS_PER_HOST := 3)


class Hosts:
    def __init__(self, topology: Topology) -> None:
        at = list(topology.hosts_at.values())
        own = [(name, site) for site, names in enumerate(at) if len(names) > 1 for name in names]
        self.several = bool(own)  # in some site
        self.names = [names[0] if len(names) == 1 else site for site, names in topology.hosts_at.items()]
        self.names += [name for name, _ in own]
        self.site = [*range(len(at)), *(site for _, site in own)]


def host_capacities(topology: Topology) -> list[float]:
    """Each site's uplink, each site's downlink, and then the arcs of hosts that share a site."""
    uplinks, downlinks, own = [], [], []
    fastest = topology.fastest
    for names in topology.hosts_at.values():
        hosts = [topology.hosts[name] for name in names]
        uplinks.append(hosts[0].uplink if len(hosts) == 1 else None)
        downlinks.append(hosts[0].downlink if len(hosts) == 1 else None)
        for host in hosts if len(hosts) > 1 else ():
            own += [host.uplink, host.downlink, None if host.uplink else fastest]
    return [np.inf if limit is None else limit for limit in uplinks + downlinks + own]
