"""What has been seen of the network. The database keeps it, so that a restart need not wait to see it again."""

from typing import NamedTuple

import msgspec


class Port(msgspec.Struct, frozen=True, order=True, array_like=True):
    datapath_id: int
    number: int


class Attachment(msgspec.Struct, frozen=True):
    """Where a host is plugged in."""

    port: Port
    address: str


Cable = tuple[Port, Port]  # the lower end first


class Sightings(msgspec.Struct):
    switches: dict[int, str] = {}  # the name that each gives itself, by datapath id
    cables: set[Cable] = set()
    hosts: dict[str, Attachment] = {}  # by name

    def neighbours(self) -> dict[int, set[int]]:
        neighbours: dict[int, set[int]] = {switch: set() for switch in self.switches}
        for one, other in self.cables:
            neighbours[one.datapath_id].add(other.datapath_id)
            neighbours[other.datapath_id].add(one.datapath_id)
        return neighbours


class Probed(NamedTuple):
    """The switch has sent one more round of discovery's probes."""

    datapath_id: int


class CableSeen(NamedTuple):
    one: Port
    other: Port


class BeaconSeen(NamedTuple):
    token: bytes
    attachment: Attachment


Sighting = Probed | CableSeen | BeaconSeen
