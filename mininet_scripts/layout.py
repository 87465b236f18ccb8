"""Prints a topology's switches, hosts and links as JSON, for plain.py, which may run on another Python."""

import json
import os
import sys

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.delays import parse_delays, with_delays
from quickcast_app.network.load import load_topology
from quickcast_app.paths import file_name

from .blueprint import EAGER_AGENTS_UP_TO
from .machine import has_netem
from .preparation import default_link_rate
from .topo import WanTopo

_NO_NETEM = "plain Mininet needs netem for that, which this kernel lacks; `quickcast lab up` does not"


def layout(name: str, delay: str | None = None) -> dict[str, object]:
    topology = with_delays(load_topology(name), None if delay is None else parse_delays(delay))
    notes = list(topology.notes)
    if any(link.delay for link in topology.links) and os.geteuid() == 0 and not has_netem():
        if delay:
            raise InputError(f"this machine cannot carry the delay {delay}: {_NO_NETEM}")
        notes.append(f"the links' delays are left out: {_NO_NETEM}")
        topology = with_delays(topology, 0.0)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    topo = WanTopo(topology)
    return {
        "nodes": {node: topo.nodeInfo(node) for node in topo.nodes()},
        "links": [link for *_, link in topo.links(sort=True, withInfo=True)],
        "delays": [
            [topo.switch_names[it.source], topo.switch_names[it.target], it.delay] for it in topology.links
        ],
        "hosts": {
            name: {
                "site": topology.site_of(name),
                "switch": topo.switch_names[topology.site_of(name)],
                "host": node,
                "folder": file_name(name),
            }
            for name, node in topo.host_names.items()
        },
        "link_rate": default_link_rate(topology),
        "eager_agents": len(topology.hosts) <= EAGER_AGENTS_UP_TO,
    }


if __name__ == "__main__":
    try:
        json.dump(layout(*sys.argv[1:]), sys.stdout)
    except QuickCastError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
