"""Makes the documents about what the switches hold. Runs on the loop that owns the controller's state."""

from quickcast_app.api import schemas
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.openflow.readback import HeldGroup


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
