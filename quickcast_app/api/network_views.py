"""Makes the documents about sites and links from the controller's state. Runs on the loop that owns that state."""

import math
from collections import Counter
from collections.abc import Collection, Iterator

from quickcast_app.api import schemas
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.fabric import Fabric
from quickcast_app.network.topology import Link


def network_view(engineer: TrafficEngineer) -> schemas.Network:
    """Its sites have no positions yet: laying them out is no work for the loop."""
    fabric, awaited = engineer.fabric, engineer.awaited_agents()
    return schemas.Network(
        name=fabric.topology.name,
        sites=[_site_view(fabric, name, awaited) for name in fabric.switches],
        links=[_link_view(engineer, link, filed, link.source) for link, filed in _with_filed(fabric)],
        projection=None,
        mismatches=list(fabric.mismatches),
        mismatch_sites=list(map(list, fabric.mismatches.values())),
    )


def _site_view(fabric: Fabric, name: str, awaited: Collection[str]) -> schemas.Site:
    tables, detail = fabric.tables, fabric.topology.detail(name)
    hosts = [_host_view(fabric, host, awaited) for host in fabric.topology.hosts_at[name]]
    limited = hosts[0] if len(hosts) == 1 else detail
    dropped: Counter[str] = Counter()
    for host in hosts:
        dropped.update(host.dropped)
    return schemas.Site(
        name=name,
        datapath_id=fabric.switches[name].datapath_id,
        host_address=hosts[0].address,
        switch_connected=fabric.is_connected(name),
        agent_connected=any(host.agent_connected for host in hosts),
        agent_awaited=any(host.agent_awaited for host in hosts),
        dropped=dict(dropped),
        packet_path=next((host.packet_path for host in hosts if host.packet_path), None),
        x=0.0,
        y=0.0,
        latitude=detail.latitude,
        longitude=detail.longitude,
        uplink=limited.uplink,
        downlink=limited.downlink,
        groups=tables.used[name],
        group_limit=None if (limit := tables.limit(name)) == math.inf else int(limit),
        hosts=hosts,
    )


def _host_view(fabric: Fabric, name: str, awaited: Collection[str]) -> schemas.Host:
    wired, detail, agent = fabric.hosts[name], fabric.topology.hosts[name], fabric.agents.get(name)
    return schemas.Host(
        name=name,
        address=wired.address or None,
        port=wired.port or None,
        agent_connected=agent is not None,
        agent_awaited=name in awaited,
        dropped=dict(agent.dropped) if agent else {},
        packet_path=agent.hello.packet_path if agent else None,
        uplink=detail.uplink,
        downlink=detail.downlink,
    )


def link_view(engineer: TrafficEngineer, a: str, b: str) -> schemas.Link:
    """From `a` to `b`, whichever way the file has it."""
    link, filed = next(
        pair for pair in _with_filed(engineer.fabric) if {pair[0].source, pair[0].target} == {a, b}
    )
    return _link_view(engineer, link, filed, a)


def _with_filed(fabric: Fabric) -> Iterator[tuple[Link, Link]]:
    return zip(fabric.topology.links, fabric.unadjusted.links, strict=True)


def _link_view(engineer: TrafficEngineer, link: Link, filed: Link, a: str) -> schemas.Link:
    fabric, yielding = engineer.fabric, engineer.yielding
    b = link.target if a == link.source else link.source
    return schemas.Link(
        source=a,
        target=b,
        capacity=link.capacity_from(a),
        up=fabric.link_up(a, b),
        capacity_back=link.capacity_from(b),
        share=link.share,
        drained=fabric.adjustments.drained(a, b),
        changed=_figures(link) != _figures(filed),
        use=fabric.use.get((a, b)),
        use_back=fabric.use.get((b, a)),
        source_port=fabric.switches[a].ports.get(b),
        target_port=fabric.switches[b].ports.get(a),
        other=yielding.other((a, b)),
        other_back=yielding.other((b, a)),
        allottable=fabric.planner.link_capacity(a, b),
        allottable_back=fabric.planner.link_capacity(b, a),
        delay=link.delay,
        filed_capacity=filed.capacity_from(a),
        filed_capacity_back=filed.capacity_from(b),
        filed_share=filed.share,
    )


def _figures(link: Link) -> tuple[float, float, float]:
    return link.capacity, link.capacity_from(link.target), link.share


def health_view(engineer: TrafficEngineer, framework: str) -> schemas.Health:
    fabric, topology = engineer.fabric, engineer.fabric.topology
    trouble = engineer.ledger.trouble or engineer.standing.trouble
    return schemas.Health(
        status="degraded" if trouble else "ok",
        trouble=trouble,
        epoch=engineer.standing.epoch,
        has_standby=engineer.standing.has_standby,
        framework=framework,
        topology=topology.name,
        scheme=engineer.settings.scheme,
        mtu=engineer.settings.mtu,
        sites=len(topology.sites),
        hosts=len(topology.hosts),
        switches=fabric.connected_switches,
        links_down=sum(not fabric.link_up(link.source, link.target) for link in topology.links),
        agents=len(fabric.agents),
        awaited_agents=sorted(engineer.awaited_agents()),
        mismatches=list(fabric.mismatches),
    )
