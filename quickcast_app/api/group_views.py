"""Makes the documents about what the switches hold. Runs on the loop that owns the controller's state."""

from quickcast_app.api import schemas
from quickcast_app.api.differences import differences
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Stream, Transfer
from quickcast_app.network.wiring import SiteWiring
from quickcast_app.openflow.comparison import Comparison
from quickcast_app.openflow.entries import Target
from quickcast_app.openflow.readback import HeldGroup


def group_table_view(engineer: TrafficEngineer, site: str, held: list[HeldGroup]) -> schemas.GroupTable:
    wired = engineer.fabric.wiring[site]

    def port(number: int | None) -> schemas.Port | None:
        return None if number is None else _port(wired, number)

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


def transfer_groups_view(
    engineer: TrafficEngineer, transfer: Transfer, comparisons: list[Comparison]
) -> schemas.TransferGroups:
    """A stream that has opened or closed since the switches were asked is left out: their answers are stale."""
    by_stream: dict[int, list[Comparison]] = {}
    for comparison in comparisons:
        by_stream.setdefault(comparison.stream, []).append(comparison)
    partitions = [
        schemas.HeldPartition(
            [receiver.site for receiver in partition.receivers],
            [_held_stream(engineer, stream, by_stream[stream.route.stream]) for stream in partition.streams],
        )
        for partition in transfer.partitions
        if all(
            stream in transfer.streams and stream.route.stream in by_stream for stream in partition.streams
        )
    ]
    switches = [switch for each in partitions for stream in each.streams for switch in stream.switches]
    differing = sum(len(switch.differences) for switch in switches)
    return schemas.TransferGroups(transfer.id, transfer.state, transfer.order.source, partitions, differing)


def _held_stream(engineer: TrafficEngineer, stream: Stream, found: list[Comparison]) -> schemas.HeldStream:
    route = stream.route
    switches = [_held_entries(engineer, comparison) for comparison in found]
    return schemas.HeldStream(list(route.tree), route.group_ids[0], route.address, stream.rate, switches)


def _held_entries(engineer: TrafficEngineer, found: Comparison) -> schemas.HeldEntries:
    wired, data_port = engineer.fabric.wiring.get(found.site), engineer.settings.data_port
    if wired is None or found.held_flows is None or found.held_groups is None:
        return schemas.HeldEntries(found.site, "unread", [], [], None, [])
    data = {flow: packets for flow, packets in found.held_flows.items() if flow.udp_port == data_port}
    groups, ports = [], []
    targets: list[Target] = [flow.target for flow in data]
    for kind, number in targets:
        if kind == "port":
            ports.append(_port(wired, number))
        elif kind == "group" and number not in groups:
            groups.append(number)
            targets += found.held_groups.get(number, ())
    wrong = differences(found, engineer.settings, lambda number: _port(wired, number).name)
    packets = sum(data.values()) if data else None
    return schemas.HeldEntries(
        found.site, "differs" if wrong else "as_planned", groups, ports, packets, wrong
    )


def _port(wired: SiteWiring, number: int) -> schemas.Port:
    neighbour = next((name for name, port in wired.ports.items() if port == number), None)
    return schemas.Port(number, neighbour, number == wired.host_port)
