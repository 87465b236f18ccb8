"""What must hold of the network in any schedule. See also copies.py and promises.py."""

import contextlib
import os
from collections import Counter

from quickcast_app.api.schemas import ENDED

LONGEST_REST = 120  # that a failing link can earn
HEALING_SECONDS = 15
_WINDOW = 1.0


class Broken(AssertionError):
    def __init__(self, invariant, detail):
        super().__init__(f"{invariant}: {detail}")
        self.invariant = invariant


def require(holds, invariant, detail):
    if not holds:
        raise Broken(invariant, detail)


def check_trees(world, views):
    """Packets keep to the trees that REST shows."""
    sending = world.rates
    for view in views:
        for partition in view.partitions if view.state not in ENDED else ():
            for stream in partition.streams:
                if stream.rate and stream.address in sending:  # an ended one may have passed its address on
                    hosts, links = world.walk(partition.sender, stream.address)
                    on_tree = links <= Counter(stream.tree) and max(hosts.values(), default=1) == 1
                    require(on_tree, "packets keep to their tree", (stream.tree, hosts, links))


def check_loads(world, capacity_of):
    usable = (1 - world.settings.feedback_share) * (1 + 1e-9)
    for arc, load in world.allotted().items():
        require(load <= usable * capacity_of(*arc), "no link is overloaded", (arc, load))


def check_ending(view, may_fail):
    require(view.state in ENDED, "every transfer ends", view)
    explained = view.state == "done" or (view.reason and "internal error" not in view.reason)
    require(explained, "a transfer that is not done says why", view)
    require(may_fail or view.state != "failed", "a passing fault fails no transfer", view.reason)


def _total_time(intake, sites, alone):
    """For one bit to each. Once the fastest has finished, the others get at least `alone`."""
    first = 1 / max(intake[site] for site in sites)
    return sum(first + (1 - first * intake[site]) / max(intake[site], alone) for site in sites)


def check_healed(world, transfer, before, alone=0):
    """`before` is what each receiver took in before any fault. `alone` is for a scheme that makes some wait."""
    rested = world.reaches(lambda: not world.controller.health().links_down, within=LONGEST_REST + 10)
    require(rested, "every link comes back", world.controller.network().links)
    deadline = world.now + HEALING_SECONDS + _WINDOW
    while True:
        intake = world.intake(transfer, _WINDOW)
        running = [receiver.site for receiver in transfer.receivers if receiver.state not in ENDED]
        if all(intake[site] >= 0.9 * before[site] for site in running):
            return
        # A review may have found another plan, slower for one receiver but sooner done on average.
        if all(map(intake.get, running)) and any(
            _total_time(intake, running, later) < _total_time(before, running, later) for later in (0, alone)
        ):
            return
        require(world.now < deadline, "rates heal", (before, intake, transfer.streams))


def check_nothing_is_left(world):
    """Call once every transfer has ended. It stops the controller."""
    audit, hosts = world.settings.audit_interval, world.hosts.values()

    def held():
        found = {
            "streams": any(host.agent.streams() for host in hosts) or world.allotments(),
            "transfers": any(host.agent.transfers() for host in hosts),
            "sockets": world.network.sockets,
            "jobs": any(host.disk.jobs for host in hosts),
            "switch entries": world.entries(),
        }
        return [name for name, some in found.items() if some]

    require(world.reaches(lambda: not held(), within=3 * audit + 10), "nothing is left over", held())
    require(not (files := _open_files(world.folder)), "no descriptor is left over", files)
    world.reaches(lambda: not world.controller.leftovers(), within=10)
    waits = world.controller.leftovers()
    world.kill_controller()
    idle = world.reaches(lambda: not world.clock.pending(), within=10)
    require(idle, "no timer is left over", world.clock.pending())
    require(waits != ["awaited reports"], "no report is awaited for ever", waits)
    require(not waits, "no wait is left over", waits)


def _open_files(folder):
    paths = []
    for number in os.listdir("/proc/self/fd"):
        with contextlib.suppress(FileNotFoundError):  # the listing's own
            paths.append(os.readlink(f"/proc/self/fd/{number}"))
    return [path for path in paths if path.startswith(str(folder))]
