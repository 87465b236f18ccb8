from quickcast_app.network.topology import Link, Topology
from quickcast_app.transport.wire import payload_share

USABLE = 9.7e6  # of each link
CONTENT = USABLE * payload_share(1500)
SMALL = 100_000  # bytes
TRICKLE = 100e3  # a `max_rate` that makes a long wait cheap

LINE = Topology.build("line", [Link("a", "b", 1e7), Link("b", "c", 1e7)], lone_sites=["island"])
RING = Topology.build("ring", [Link(a, b, 1e7) for a, b in ("ab", "bc", "cd", "da")])
