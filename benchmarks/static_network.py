"""The hosts of a lab with unicast and no controller, and multicast trees on it as plain routers would make them."""

import contextlib
import ctypes
import subprocess
from collections import Counter, defaultdict
from pathlib import Path

import networkx as nx

from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.network.wiring import conventional_wiring

CLONE_NEWNET = 0x40000000


class StaticNetwork:
    def __init__(self, blueprint):
        self.root = blueprint.root
        self.sites = blueprint.topology.sites
        self._wiring = conventional_wiring(blueprint.topology)
        self._graph = nx.Graph([(link.source, link.target) for link in blueprint.topology.links])
        status = Lab().status()
        self._hosts = {
            site["name"]: Path(f"/proc/{status['pid']}/root/proc/{site['host_pid']}")
            for site in status["sites"]
        }
        self._beside_switches = Lab().entering(None)
        self._tree_use = Counter()

    def address(self, site):
        return self._wiring[site].host_address

    def on_host(self, site):
        """The start of a command that runs on the site's host, and ends when we do."""
        return ["nsenter", f"--net={self._hosts[site]}/ns/net", "setpriv", "--pdeathsig=KILL"]

    @contextlib.contextmanager
    def inside(self, site):
        """Sockets made in this block are the host's, for good."""
        libc = ctypes.CDLL(None)
        with open("/proc/thread-self/ns/net") as ours, (self._hosts[site] / "ns/net").open() as theirs:
            if libc.setns(theirs.fileno(), CLONE_NEWNET):
                raise OSError(f"cannot enter the host at {site}")
            try:
                yield
            finally:
                libc.setns(ours.fileno(), CLONE_NEWNET)

    def add_trees(self, trees):
        """Each is a multicast address, a source and its receivers, and gets a tree of shortest paths, as from PIM."""
        flows = defaultdict(list)
        for address, source, receivers in trees:
            outputs = defaultdict(list, {site: [self._wiring[site].host_port] for site in receivers})
            for a, b in self._tree(source, receivers):
                outputs[a].append(self._wiring[a].ports[b])
            for site, ports in outputs.items():
                actions = ",".join(f"output:{port}" for port in ports)
                flows[site].append(f"ip,nw_src={self.address(source)},nw_dst={address},actions={actions}")
        self._install(flows)

    def _tree(self, source, receivers):
        """Among equal paths it takes the one that adds fewest links, and then the least used."""
        hops, parents = nx.shortest_path_length(self._graph, source), {}
        reached = {source, *receivers}
        for site in sorted(self.sites, key=hops.get, reverse=True):
            if site in reached and site != source:
                nearer = [other for other in self._graph[site] if hops[other] < hops[site]]
                parents[site] = min(nearer, key=lambda it: (it not in reached, self._tree_use[it, site]))
                reached.add(parents[site])
        arcs = [(parent, site) for site, parent in parents.items()]
        self._tree_use.update(arcs)
        return arcs

    def _install(self, flows):
        for site, lines in flows.items():
            command = [*self._beside_switches, "ovs-ofctl", "-O", "OpenFlow13", "add-flows", site, "-"]
            subprocess.run(command, input="\n".join(lines), text=True, env=lab_environment(), check=True)
