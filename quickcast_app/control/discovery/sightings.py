"""What has been seen of the network. The database keeps it, so that a restart need not wait to see it again."""

import msgspec


class Port(msgspec.Struct, frozen=True, order=True, array_like=True):
    datapath_id: int
    number: int


class Host(msgspec.Struct, frozen=True):
    port: Port
    address: str


Cable = tuple[Port, Port]  # the lower end first


class Sightings(msgspec.Struct):
    switches: dict[int, str] = {}  # the name that each gives itself, by datapath id
    cables: set[Cable] = set()
    hosts: dict[str, Host] = {}  # by site

    def neighbours(self) -> dict[int, set[int]]:
        neighbours: dict[int, set[int]] = {switch: set() for switch in self.switches}
        for one, other in self.cables:
            neighbours[one.datapath_id].add(other.datapath_id)
            neighbours[other.datapath_id].add(one.datapath_id)
        return neighbours
