"""What more hosts in a site cost, beside the same network with one in each.

sudo .venv/bin/python benchmarks/hosts.py [wan] [planner] [--scheme S] [--seed N]

`wan` needs root. It sends the same files across the GScale lab to one host of each receiving site, and then to four,
and fails if the links carry over 2% more. `planner` times Cogent with 197 hosts, and with 5,000.
"""

import filecmp
import random
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from lab_runs import parser_for, running_lab

from quickcast_app.api.schemas import TransferRequest
from quickcast_app.client import Client
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.network.formats import own_yaml
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import HostDetails
from quickcast_app.planning.planner import SMALLEST_STRIPE, Load, Planner, Supply, warm_up_kernels
from quickcast_app.planning.schemes import load_scheme

LINK_RATE, SIZE, FILES, LIMIT = 10e6, 8_000_000, 4, 1.02
TRANSFERS = 20_000


def with_hosts(topology, total, **limits):
    """The hosts are dealt to the sites in turn."""
    details = {}
    for place, site in enumerate(topology.sites):
        count = len(range(place, total, len(topology.sites)))
        hosts = tuple(HostDetails(f"{site}-{number}") for number in range(count))
        details[site] = replace(topology.detail(site), hosts=hosts, **limits)
    return replace(topology, details=details)


def on_links():
    return sum(link["bytes_forward"] + link["bytes_back"] for link in Lab().status()["links"])


def send_files(topology, scheme, seed):
    """The kernel's count of all bytes on links, feedback and repairs too, and the seconds that the files took."""
    pick = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "wan.yaml")).write_text(own_yaml.write(topology))
        with running_lab(str(file), LINK_RATE, delay="geo", scheme=scheme) as blueprint:
            client = Client(blueprint.url)
            Lab().ask("ensure_agents", sites=list(topology.sites))
            while client.health().agents < len(topology.hosts):
                time.sleep(0.5)
            before, seconds = on_links(), 0.0
            for name in map(str, range(FILES)):
                source, *receivers = pick.sample(topology.sites, 11)
                original = blueprint.root(f"{source}-0") / name
                original.write_bytes(pick.randbytes(SIZE))
                *_, ended = client.watch(client.submit(TransferRequest(f"{source}-0", receivers, name)).id)
                for host in topology.hosts_named(*receivers):
                    if ended.state != "done" or not filecmp.cmp(original, blueprint.root(host) / name, False):
                        raise SystemExit(f"the copy at {host} is wrong: {ended.reason}")
                seconds += ended.finished - ended.submitted
            return on_links() - before, seconds


def wan(scheme, seed):
    gscale = load_topology("gscale")
    one, four = (send_files(with_hosts(gscale, it * len(gscale.sites)), scheme, seed) for it in (1, 4))
    for hosts, (carried, seconds) in ((1, one), (4, four)):
        print(f"{hosts} in each site: links carried {carried / 1e6:.1f} MB, in {seconds:.1f} s")
    print(f"four over one: {four[0] / one[0]:.4f} of the bytes, {four[1] / one[1]:.3f} of the time")
    if four[0] > LIMIT * one[0]:
        raise SystemExit(f"above {LIMIT}")


def timed(work, *arguments):
    began = time.process_time()
    work(*arguments)
    return (time.process_time() - began) * 1000


def planner(scheme, seed):
    warm_up_kernels()
    print("| hosts | place to 10 hosts | place to 40 whole sites | rates of all |")
    for count in (197, 5000):
        pick, topology = (
            random.Random(seed),
            with_hosts(load_topology("cogent"), count, uplink=25e9, downlink=25e9),
        )
        planning = Planner(topology, load_scheme(scheme), smallest_stripe=SMALLEST_STRIPE)

        def place(sites, whole, pick=pick, topology=topology, planning=planning):
            source, *receivers = (topology.hosts_at[it] for it in pick.sample(topology.sites, sites + 1))
            hosts = [host for there in receivers for host in (there if whole else [pick.choice(there)])]
            load = Load(dict.fromkeys(hosts, 8e10 * pick.expovariate(1)), 0.0)
            return timed(planning.place, Supply([pick.choice(source)], hosts), load, 0.0)

        narrow = statistics.median(place(10, False) for _ in range(TRANSFERS))
        wide = statistics.median(place(40, True) for _ in range(20))
        rates = statistics.median(timed(planning.rates, 0.0) for _ in range(5))
        print(f"| {len(topology.hosts):,} | {narrow:.2f} ms | {wide:.1f} ms | {rates:.0f} ms |")


def main():
    parts = {part.__name__: part for part in (wan, planner)}
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="both, if none is named")
    parser.add_argument("--scheme", default="quickcast")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.scheme, arguments.seed)


if __name__ == "__main__":
    main()
