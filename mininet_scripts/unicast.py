"""Lets the lab's hosts reach each other's addresses, whichever controller runs, or none.

Each host sends everything to a gateway whose address it already knows, so nothing needs ARP or flooding. Switches
forward by destination, and the last one puts in the host's own MAC address.
"""

from concurrent.futures import ThreadPoolExecutor

from quickcast_app.network import routes

from .shell import run
from .wan import Wan

COOKIE = 0x5143554E << 32  # "QCUN". The controller lists and deletes only flows with cookies of its own
_PRIORITY = 1
_GATEWAY, _GATEWAY_MAC = "169.254.0.1", "02:51:43:00:00:01"


class Unicast:
    def __init__(self, wan: Wan) -> None:
        self._wan = wan
        self._usual = self._routes = routes.next_hops(wan.topology.neighbours)
        self._live: routes.Neighbours = {}
        self._installed: dict[str, dict[str, str]] = {}  # each switch's actions, by destination address
        for host, name in wan.topo.host_names.items():
            device = f"dev {name}-eth0"
            script = (
                f"route flush {device}\n"
                f"neighbour replace {_GATEWAY} lladdr {_GATEWAY_MAC} {device}\n"
                f"route add default via {_GATEWAY} {device} onlink\n"
            )
            run(*wan.on_host(host), "ip", "-batch", "-", script=script)
        self.follow()

    def path(self, a: str, b: str) -> list[str]:
        return routes.path(self._routes, *map(self._wan.topology.site_of, (a, b)))

    def follow(self) -> None:
        """Brings the switches in line with the links that have a carrier now."""
        wan, live = self._wan, self._wan.live_neighbours()
        for site in wan.dead_switches:
            self._installed.pop(site, None)
        running = [site for site in wan.topology.sites if site not in wan.dead_switches]
        if live != self._live or len(self._installed) < len(running):
            self._routes = routes.next_hops(live, self._usual)
            with ThreadPoolExecutor(32) as pool:  # each mostly waits for a turn of the switch daemon's loop
                list(pool.map(self._install, running))
            self._live = live

    def _install(self, site: str) -> None:
        wiring, held = self._wan.topo.wiring, self._installed.get(site, {})
        here = wiring[site]
        wanted = {
            host.address: f"set_field:{self._wan.host_mac(name)}->eth_dst,output:{host.port}"
            for name, host in here.hosts.items()
        }
        for destination, onward in self._routes.items():
            for host in wiring[destination].hosts.values() if site in onward else ():
                wanted[host.address] = f"output:{here.ports[onward[site]]}"
        match = f"priority={_PRIORITY},ip,nw_dst="
        lines = [f"delete_strict {match}{address}" for address in held if address not in wanted]
        lines += [
            f"add cookie={COOKIE:#x},{match}{address},actions={actions}"
            for address, actions in wanted.items()
            if held.get(address) != actions
        ]
        if lines:
            # As a bundle, or the tool would wait for an answer to each line.
            ofctl = ["ovs-ofctl", "-O", "OpenFlow13", "--no-names", "--bundle"]
            run(*ofctl, "add-flows", self._wan.topo.switch_names[site], "-", script="\n".join(lines))
        self._installed[site] = wanted
