"""Prints a topology's switches, hosts and links as JSON, for plain.py, which may run on another Python."""

import json
import sys

from quickcast_app.errors import QuickCastError
from quickcast_app.network.load import load_topology
from quickcast_app.paths import file_name

from .blueprint import EAGER_AGENTS_UP_TO
from .preparation import default_link_rate
from .topo import WanTopo


def layout(name: str) -> dict[str, object]:
    topology = load_topology(name)
    for note in topology.notes:
        print(f"Note: {note}", file=sys.stderr)
    topo = WanTopo(topology)
    return {
        "nodes": {node: topo.nodeInfo(node) for node in topo.nodes()},
        "links": [link for *_, link in topo.links(sort=True, withInfo=True)],
        "sites": {
            site: {
                "switch": topo.switch_names[site],
                "host": topo.host_names[site],
                "folder": file_name(site),
            }
            for site in topology.sites
        },
        "link_rate": default_link_rate(topology),
        "eager_agents": len(topology.sites) <= EAGER_AGENTS_UP_TO,
    }


if __name__ == "__main__":
    try:
        json.dump(layout(sys.argv[1]), sys.stdout)
    except QuickCastError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
