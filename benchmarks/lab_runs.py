"""The labs and workloads that the benchmarks on the lab share."""

import argparse
import contextlib
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from quickcast_app.client import Unreachable
from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.launch import launch
from quickcast_app.mininet_scripts.preparation import LabOptions
from quickcast_app.network.delays import parse_delays, with_delays
from quickcast_app.network.load import load_topology
from quickcast_app.simulation.workload import Traffic

SCHEMES = ("quickcast", "dccast", "quickcast-plus")


@dataclass(frozen=True)
class Loaded:
    """The start of the paper's heaviest load: an arrival a slot, a mean volume of 20, and ten receivers."""

    topology: str
    transfers: int
    link_rate: float
    slot: float

    def workload(self, seed):
        traffic = Traffic("exponential", load=1, slots=3 * self.transfers, receivers=10)
        return traffic.draw(load_topology(self.topology), seed)[: self.transfers]


# The rates are low so that two cores carry every link at once, and the slots short so that a run takes minutes.
# There are enough transfers for 40 to run at once on GScale, and 15 on Cogent, under the quickest scheme.
# Cogent's slots are longer, so that the time which one thread takes over its long paths counts for little.
LOADED = {"gscale": Loaded("gscale", 56, 4e6, 0.1), "cogent": Loaded("cogent", 22, 1e6, 0.75)}


@contextlib.contextmanager
def running_lab(
    name, link_rate, keep_in=None, start_controller=True, delay=None, unicast=False, standby=False, **settings
):
    """Gives the blueprint. With no `delay`, GScale has geographic delays, and another topology its own."""
    topology = with_delays(load_topology(name), "geo" if delay is None and name == "gscale" else delay)
    with tempfile.TemporaryDirectory() as folder:
        texts = {key: str(value) for key, value in settings.items()}
        options = LabOptions(
            name,
            Path(keep_in or folder),
            link_rate,
            texts,
            rest_port=None,
            start_controller=start_controller,
            unicast=unicast,
            standby=standby,
        )
        with launch(topology, options) as lab:
            # Linux shares the cores among sessions, and the lab's one would count as much as any single job.
            with contextlib.suppress(OSError):
                Path(f"/proc/{Lab().status()['pid']}/autogroup").write_text("-15")
            yield lab.blueprint


def until(condition, timeout=300):
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with contextlib.suppress(Unreachable):
            if result := condition():
                return result
        time.sleep(0.05)
    raise SystemExit(f"still waiting after {timeout} s")


def ofctl(*arguments):
    command = [*Lab().entering(None), "ovs-ofctl", "-O", "OpenFlow13", *arguments]
    return subprocess.run(command, env=lab_environment(), capture_output=True, text=True, check=False).stdout


def received_by(site):
    """A function that gives the bytes which the site's host has received."""
    status = Lab().status()
    host = next(each["host_pid"] for each in status["sites"] if each["name"] == site)
    counters = Path(f"/proc/{status['pid']}/root/proc/{host}/net/dev")
    return lambda: int(counters.read_text().partition("-eth0:")[2].split()[0])


def parser_for(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    return parser


def add_delay_option(parser):
    parser.add_argument(
        "--delay", type=parse_delays, help="geo, a time, or 0 for none. The default is geo on GScale"
    )
