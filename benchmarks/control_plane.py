"""The real controller with Cogent's 197 switches and agents as models, and thousands of active transfers.

    python benchmarks/control_plane.py [--transfers 2000] [--slot 0.5] [--framework ryu] [--postgres]

A slot's work is all the processor time that the controller uses, audits included, over the slots that pass.
The first release is then measured in the same way or, with --postgres, this one on a private PostgreSQL.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import os
import random
import secrets
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from model_network import Agent, Switch
from released import COMMIT, unpack_release

from quickcast_app.api.schemas import TransferRequest
from quickcast_app.cli.output import print_table
from quickcast_app.client import Client, Unreachable
from quickcast_app.mininet_scripts.postgres import Server
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring

POSTS, POSTS_PER_SECOND = 300, 10


def usage(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(fields[21]) * os.sysconf(
        "SC_PAGESIZE"
    )


def post(url, count, per_second=None):
    """The seconds that each POST took. It runs in a process of its own, clear of the models' work."""
    client, sites, pick, times = (
        Client(url, timeout=120),
        load_topology("cogent").sites,
        random.Random(count),
        [],
    )
    for _ in range(count):
        time.sleep(pick.expovariate(per_second) if per_second else 0)
        source, *receivers = pick.sample(sites, 11)
        began = time.perf_counter()
        client.submit(TransferRequest(source, receivers, size=10**12))
        times.append(time.perf_counter() - began)
    return times


async def measure(process, ports, counts):
    loop, topology = asyncio.get_running_loop(), load_topology("cogent")
    user = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    client, agents, submitted = Client(f"http://127.0.0.1:{ports[0]}", timeout=120), [], 0
    while True:
        with contextlib.suppress(Unreachable):
            client.health()
            break
        await asyncio.sleep(0.2)
    for site, wired in conventional_wiring(topology).items():
        await loop.create_connection(lambda wired=wired: Switch(wired), "127.0.0.1", ports[1])
        agents.append((await loop.create_connection(lambda site=site: Agent(site), "127.0.0.1", ports[2]))[1])

    for count in counts:
        began, needed = time.monotonic(), count - submitted
        await loop.run_in_executor(user, post, client.url, needed)
        taken_in = needed / (time.monotonic() - began)
        await asyncio.sleep(3)
        streams, before, began = (
            sum(len(agent.sending) for agent in agents),
            usage(process)[0],
            time.monotonic(),
        )
        await asyncio.sleep(15)
        seconds, memory = usage(process)
        share = (seconds - before) / (time.monotonic() - began)
        centiles = statistics.quantiles(
            await loop.run_in_executor(user, post, client.url, POSTS, POSTS_PER_SECOND), n=100
        )
        submitted = count + POSTS
        yield [
            *(f"{count:,}", f"{streams:,}", f"{taken_in:.0f}/s", f"{share:.1%}"),
            *(
                f"{centiles[49] * 1000:.0f} ms",
                f"{centiles[98] * 1000:.0f} ms",
                f"{memory / 1e6:.0f} MB",
                str(Switch.dropped),
            ),
        ]


async def rows_of(process, ports, counts):
    return [row async for row in measure(process, ports, counts)]


def run(arguments, database, environment):
    with contextlib.ExitStack() as stack:
        ports = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(3)
        ]
    command = [
        sys.executable,
        "-Pm",
        "quickcast_app",
        "serve",
        "--topology=cogent",
        f"--database={database}",
    ]
    command += [f"--port={ports[0]}", f"--openflow-port={ports[1]}", f"--agent-listen={ports[2]}"]
    command += [f"--slot={arguments.slot}", f"--framework={arguments.framework}"]
    Switch.dropped = 0
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | environment) as process:
        try:
            return asyncio.run(rows_of(process, ports, arguments.transfers))
        finally:
            process.kill()


@contextlib.contextmanager
def postgres_in(folder):
    """Gives its URL. It is on the same disk as SQLite's file, and flushes each commit."""
    os.chmod(folder, 0o755)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with Path(folder, "log").open("ab") as log:
        server = Server(Path(folder, "postgres"), port, secrets.token_hex(16), log)
        try:
            server.start()
            yield server.url
        finally:
            server.crash()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--transfers", type=int, nargs="+", default=[2000])
    parser.add_argument("--slot", type=float, default=0.5)
    parser.add_argument("--framework", default="ryu")
    parser.add_argument("--postgres", action="store_true")
    arguments = parser.parse_args()
    rows = []
    for name in ("SQLite", "PostgreSQL") if arguments.postgres else ("QuickCast", COMMIT):
        with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
            database = stack.enter_context(postgres_in(folder)) if name == "PostgreSQL" else f"{folder}/db"
            environment = {"PYTHONPATH": str(unpack_release(folder))} if name == COMMIT else {}
            rows += [[name, *row] for row in run(arguments, database, environment)]
    columns = ["transfers", "streams", "taken in", "of a slot", "POST p50", "POST p99", "memory"]
    print_table(["", *columns, "switches dropped"], rows)


if __name__ == "__main__":
    main()
