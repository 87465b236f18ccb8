"""Which switch is which site."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from quickcast_app.discovery.sightings import Sightings
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import conventional_wiring

Node = TypeVar("Node")
_LANDMARKS = 16
_AGREEMENT = 0.8  # of the cables, so that one in the wrong socket does not cost every switch its name


def name_switches(
    filed: Topology, seen: Sightings, keep_unknown: bool, agents: Iterable[str] = ()
) -> dict[int, str]:
    """From the surest evidence to the weakest. With `keep_unknown`, a switch of no site becomes a site."""
    names: dict[int, str] = {}
    _add(names, ((filed.detail(site).datapath_id, site) for site in filed.sites))
    # A site is not called after one of several hosts, unless the file says so.
    sharing = Counter(host.port.datapath_id for host in seen.hosts.values())
    plugged = [(host.port.datapath_id, name) for name, host in seen.hosts.items()]
    _add(names, ((at, filed.site_of(it)) for at, it in plugged if it in filed.hosts or sharing[at] == 1))
    _add(
        names, ((switch, name) for switch, name in sorted(seen.switches.items()) if name in filed.neighbours)
    )
    if filed.links:
        _add(names, _by_convention(filed, seen, names).items())
        _name_by_position(filed, seen, names)
    if keep_unknown:
        spoken_for = {*filed.names, *seen.hosts, *agents}
        own = sorted((switch, name) for switch, name in seen.switches.items() if name not in spoken_for)
        _add(names, ((switch, name) for switch, name in own if name and name.isprintable()))
        _add(names, ((switch, f"switch-{switch:x}") for switch in seen.switches))
    return names


def _add(names: dict[int, str], pairs: Iterable[tuple[int | None, str]]) -> None:
    taken = set(names.values())
    for switch, site in pairs:
        if switch is not None and switch not in names and site not in taken:
            names[switch] = site
            taken.add(site)


def _by_convention(filed: Topology, seen: Sightings, names: dict[int, str]) -> dict[int, str]:
    """The numbering that holds without discovery, if the network bears it out."""
    numbered = {wired.datapath_id: site for site, wired in conventional_wiring(filed).items()}
    ends = [(numbered.get(one.datapath_id), numbered.get(other.datapath_id)) for one, other in seen.cables]
    fitting = sum(b in filed.neighbours.get(a or "", ()) for a, b in ends)
    if fitting < _AGREEMENT * len(ends) or any(numbered.get(each) != site for each, site in names.items()):
        return {}
    return {switch: site for switch, site in numbered.items() if switch in seen.switches}


def _name_by_position(filed: Topology, seen: Sightings, names: dict[int, str]) -> None:
    """A switch with no agent is the site that has the same neighbours, and lies as far from the known ones."""
    cabled = seen.neighbours()
    known = [
        (switch, site) for switch, site in names.items() if switch in cabled and site in filed.neighbours
    ]
    if not cabled.keys() - names:
        return
    landmarks = [
        (_hops(cabled, switch), _hops(filed.neighbours, site))
        for switch, site in known[:: 1 + len(known) // _LANDMARKS]
    ]

    def misfit(switch: int, site: str) -> int:
        wrong = sum(real.get(switch) != planned.get(site) for real, planned in landmarks)
        return wrong + (len(cabled[switch]) != len(filed.neighbours[site]))

    free, progress = set(filed.sites) - set(names.values()), True
    while progress:
        progress = False
        for switch in sorted(cabled.keys() - names):
            around = [filed.neighbours.get(names[other], ()) for other in cabled[switch] if other in names]
            candidates = free.intersection(*around) if around else ()
            ranked = sorted((misfit(switch, site), site) for site in candidates)
            # Between two that fit equally well, a guess could put the wrong capacities on their links.
            if len(ranked) == 1 or (ranked and ranked[0][0] < ranked[1][0]):
                names[switch], progress = ranked[0][1], True
                free.remove(names[switch])


def _hops(neighbours: Mapping[Node, Collection[Node]], start: Node) -> dict[Node, int]:
    hops, queue = {start: 0}, [start]
    for node in queue:
        for other in neighbours[node]:
            if other not in hops:
                hops[other] = hops[node] + 1
                queue.append(other)
    return hops
