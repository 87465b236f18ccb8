"""Plays one workload on the real controller and agents, in memory, and in the simulator."""

from quickcast_app.mininet_scripts import prediction
from quickcast_app.simulation.events import read_events
from quickcast_app.simulation.workload_file import read_workload
from tests.harness.world import World

SLOT = 0.1


def both_ways(topology, transfers, events=(), scheme="quickcast"):
    """Transfers are (second, source, receivers, bytes), and events (second, "up" or "down", a, b).

    Returns each receiver's seconds by (transfer's position, site): the real ones, then the simulator's.
    """
    world = World(topology, scheme=scheme, tick=1 / 1024)
    began, submitted = world.now, []
    for time, *step in sorted([*transfers, *events], key=lambda step: step[0]):
        world.wait(began + time - world.now)
        if step[0] in ("up", "down"):
            world.set_link(step[1], step[2], step[0] == "up")
        else:
            submitted.append(world.submit(step[0], step[1], size=step[2]))
    world.finish(*submitted)
    real = {
        (number, receiver.site): receiver.finished - transfer.submitted
        for number, transfer in enumerate(submitted)
        for receiver in transfer.receivers
    }
    world.close()

    rows = [
        {"id": number, "arrival": time / SLOT, "source": source, "receivers": receivers, "size": size}
        for number, (time, source, receivers, size) in enumerate(transfers)
    ]
    happenings = [
        {"time": f"{time}s", "event": kind, "source": a, "target": b} for time, kind, a, b in events
    ]
    workload, timed = read_workload(rows, topology, SLOT), read_events(happenings, topology, SLOT)
    times = prediction.adjusted(topology, workload, SLOT, world.settings, timed).times
    return real, {(number, site): time for number, each in enumerate(times) for site, time in each.items()}
