"""Makes the API's documents from the controller's state. Runs on the loop that owns that state."""

from quickcast_app.api import schemas
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Stream, Transfer
from quickcast_app.openflow.readback import HeldGroup


def transfer_view(transfer: Transfer) -> schemas.Transfer:
    order = transfer.order
    return schemas.Transfer(
        id=transfer.id,
        state=transfer.state,
        reason=transfer.reason,
        source=order.source,
        path=path_text(order.path),
        dest=path_text(order.dest or order.path),
        size=_size(transfer),
        max_rate=order.max_rate,
        priority=1.0,
        submitted=transfer.submitted,
        started=transfer.started,
        finished=transfer.finished,
        sent=transfer.sent,
        repaired=transfer.repaired,
        warnings=list(transfer.warnings),
        receivers=[
            schemas.Receiver(
                receiver.site,
                receiver.state,
                receiver.delivered,
                receiver.error,
                receiver.finished,
                0.0,
                None,
            )
            for receiver in transfer.receivers.values()
        ],
        partitions=[
            schemas.Partition(
                [receiver.site for receiver in each.receivers], list(map(_stream_view, each.streams))
            )
            for each in transfer.partitions
        ],
    )


def row_view(transfer: Transfer) -> schemas.TransferRow:
    receivers, size = transfer.receivers.values(), _size(transfer)
    done = sum(receiver.outcome == "done" for receiver in receivers)
    partial = sum(receiver.delivered for receiver in receivers if receiver.outcome != "done")
    return schemas.TransferRow(
        id=transfer.id,
        state=transfer.state,
        reason=transfer.reason,
        source=transfer.order.source,
        path=path_text(transfer.order.path),
        size=size,
        priority=1.0,
        receivers=len(receivers),
        receivers_done=done,
        progress=(done + partial / (size or 1)) / len(receivers),
        rate=sum((stream.rate for stream in transfer.streams), 0.0),
        time_left=None,
        submitted=transfer.submitted,
        finished=transfer.finished,
    )


def _size(transfer: Transfer) -> int | None:
    return transfer.content.size if transfer.content else transfer.order.size


def _stream_view(stream: Stream) -> schemas.Stream:
    route = stream.route
    return schemas.Stream(
        list(route.tree),
        route.group_ids[0],
        route.address,
        stream.rate,
        stream.throttle.loss,
        stream.sent,
        stream.repaired,
    )


def path_text(path: bytes | None) -> str | None:
    return None if path is None else path.decode(errors="surrogateescape")


def network_view(engineer: TrafficEngineer) -> schemas.Network:
    fabric, awaited = engineer.fabric, engineer.awaited_agents()
    sites = [
        schemas.Site(
            name=site,
            datapath_id=wired.datapath_id,
            host_address=wired.host_address,
            switch_connected=site in fabric.live_ports,
            agent_connected=site in fabric.agents,
            dropped=fabric.agents[site].dropped if site in fabric.agents else {},
            agent_awaited=site in awaited,
            x=0.0,
            y=0.0,
            latitude=fabric.topology.detail(site).latitude,
            longitude=fabric.topology.detail(site).longitude,
            uplink=fabric.topology.detail(site).uplink,
            downlink=fabric.topology.detail(site).downlink,
            groups=0,
            group_limit=None,
        )
        for site, wired in fabric.wiring.items()
    ]
    links = [
        schemas.Link(
            link.source,
            link.target,
            link.capacity,
            fabric.link_up(link.source, link.target),
            link.capacity_from(link.target),
            link.share,
            False,
            False,
            None,
            None,
            fabric.wiring[link.source].ports.get(link.target),
            fabric.wiring[link.target].ports.get(link.source),
        )
        for link in fabric.topology.links
    ]
    return schemas.Network(fabric.topology.name, sites, links, None, [])


def health_view(engineer: TrafficEngineer, framework: str) -> schemas.Health:
    fabric, topology = engineer.fabric, engineer.fabric.topology
    return schemas.Health(
        status="degraded" if engineer.ledger.store_trouble else "ok",
        trouble=engineer.ledger.store_trouble,
        framework=framework,
        topology=topology.name,
        scheme=engineer.settings.scheme,
        mtu=engineer.settings.mtu,
        sites=len(topology.sites),
        switches=len(fabric.live_ports),
        links_down=sum(not fabric.link_up(link.source, link.target) for link in topology.links),
        agents=len(fabric.agents),
        awaited_agents=sorted(engineer.awaited_agents()),
        mismatches=[],
    )


def group_table_view(engineer: TrafficEngineer, site: str, held: list[HeldGroup]) -> schemas.GroupTable:
    wired = engineer.fabric.wiring[site]
    neighbours = {number: neighbour for neighbour, number in wired.ports.items()}

    def port(number: int | None) -> schemas.Port | None:
        return (
            None
            if number is None
            else schemas.Port(number, neighbours.get(number), number == wired.host_port)
        )

    groups = []
    for group in held:
        stream = engineer.streams.open.get(group.stream or 0)
        groups.append(
            schemas.Group(
                group_id=group.group_id,
                type=group.type,
                transfer=stream.transfer.id if stream else None,
                address=group.address,
                in_port=port(group.in_port),
                packets=group.packets,
                bytes=group.bytes,
                buckets=[
                    schemas.Bucket(port(bucket.port), bucket.group, bucket.packets, bucket.bytes)
                    for bucket in group.buckets
                ],
            )
        )
    return schemas.GroupTable(site, groups)
