"""Makes the documents about what the switches hold. Runs on the loop that owns the controller's state."""

from quickcast_app.api import schemas
from quickcast_app.api.differences import differences
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Stream, Transfer
from quickcast_app.openflow.comparison import Comparison
from quickcast_app.openflow.entries import Target
from quickcast_app.openflow.readback import HeldBucket, HeldGroup


def group_table_view(engineer: TrafficEngineer, site: str, held: list[HeldGroup]) -> schemas.GroupTable:
    def port(number: int | None) -> schemas.Port | None:
        return None if number is None else _port(engineer.fabric, site, number)

    groups = []
    for group in held:
        stream = engineer.allocator.open.get(group.stream or 0)
        groups.append(
            schemas.Group(
                group_id=group.group_id,
                type=group.type,
                transfer=stream.partition.transfer.id if stream else None,
                address=group.address,
                in_port=port(group.in_port),
                packets=group.packets or 0,
                bytes=group.bytes or 0,
                uncounted=_uncounted(group),
                buckets=[
                    schemas.Bucket(port(it.port), it.group, it.packets or 0, it.bytes or 0, _uncounted(it))
                    for it in group.buckets
                ],
            )
        )
    return schemas.GroupTable(site, groups)


def _uncounted(held: HeldGroup | HeldBucket) -> list[schemas.CounterName]:
    counts: dict[schemas.CounterName, int | None] = {"packets": held.packets, "bytes": held.bytes}
    return [name for name, count in counts.items() if count is None]


def transfer_groups_view(
    engineer: TrafficEngineer, transfer: Transfer, comparisons: list[Comparison]
) -> schemas.TransferGroups:
    """A stream that has opened or closed since the switches were asked is left out: their answers are stale."""
    by_stream: dict[int, list[Comparison]] = {}
    for comparison in comparisons:
        by_stream.setdefault(comparison.stream, []).append(comparison)
    partitions = [
        schemas.HeldPartition(
            [receiver.host for receiver in receivers],
            [_held_stream(engineer, stream, by_stream[stream.route.stream]) for stream in partition.streams],
            partition.sender,
            partition.backwards,
        )
        for partition, receivers in transfer.served.items()
        if partition in transfer.partitions and all(it.route.stream in by_stream for it in partition.streams)
    ]
    switches = [switch for each in partitions for stream in each.streams for switch in stream.switches]
    differing = sum(len(switch.differences) for switch in switches)
    return schemas.TransferGroups(transfer.id, transfer.state, transfer.order.source, partitions, differing)


def _held_stream(engineer: TrafficEngineer, stream: Stream, found: list[Comparison]) -> schemas.HeldStream:
    route = stream.route
    switches = [_held_entries(engineer, comparison) for comparison in found]
    return schemas.HeldStream(list(route.tree), route.group_ids[0], route.address, stream.rate, switches)


def _held_entries(engineer: TrafficEngineer, found: Comparison) -> schemas.HeldEntries:
    fabric, data_port = engineer.fabric, engineer.settings.data_port
    if found.site not in fabric.switches or found.held_flows is None or found.held_groups is None:
        return schemas.HeldEntries(found.site, "unread", [], [], None, [])
    data = {flow: packets for flow, packets in found.held_flows.items() if flow.udp_port == data_port}
    groups, ports = [], []
    targets: list[Target] = [flow.target for flow in data]
    for kind, number in targets:
        if kind == "port":
            ports.append(_port(fabric, found.site, number))
        elif kind == "group" and number not in groups:
            groups.append(number)
            targets += found.held_groups.get(number, ())
    wrong = differences(found, engineer.settings, lambda number: _port(fabric, found.site, number).name)
    counted = [packets for packets in data.values() if packets is not None]
    packets = sum(counted) if counted else None
    return schemas.HeldEntries(
        found.site, "differs" if wrong else "as_planned", groups, ports, packets, wrong
    )


def _port(fabric: Fabric, switch: str, number: int) -> schemas.Port:
    neighbour = next((name for name, port in fabric.switches[switch].ports.items() if port == number), None)
    host = next((it for it in fabric.topology.hosts_at[switch] if fabric.hosts[it].port == number), None)
    return schemas.Port(number, neighbour, host is not None, None if host == switch else host)
