"""The real controller with Cogent's 197 switches and its agents as models, and thousands of active transfers.

    python benchmarks/control_plane.py [--transfers 2000] [--slot 0.5] [--on sqlite postgres release]
    python benchmarks/control_plane.py --hosts 5000 --transfers 20000 --slot 1 --on sqlite

Each transfer goes from one host to ten others, all drawn at random. A slot's work is all the processor time that the
controller uses, audits included, over the slots that pass. `release` is the first release, on SQLite.
"""

import argparse
import asyncio
import contextlib
import gc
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
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

from hosts import with_hosts
from model_network import Agent, Switch
from released import unpack_release

from quickcast_app.api.schemas import TransferRequest
from quickcast_app.cli.output import print_table
from quickcast_app.client import Client, Unreachable
from quickcast_app.descriptors import allow_most_open_files
from quickcast_app.mininet_scripts.postgres import Server
from quickcast_app.network.formats import own_yaml
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring

POSTS_PER_SECOND, RECEIVERS = 10, 10
USERS, BATCH = 32, 1000  # while it is filled
WATCHED_SECONDS, PATIENCE = 20, 120


def usage(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(fields[21]) * os.sysconf(
        "SC_PAGESIZE"
    )


def post(url, hosts, numbers, users=1, per_second=None):
    """The seconds that each POST took. It runs in a process of its own, clear of the models' work."""
    client = Client(url, timeout=PATIENCE)

    def submit(number):
        pick = random.Random(number)
        time.sleep(pick.expovariate(per_second) if per_second else 0)
        source, *receivers = pick.sample(hosts, 1 + RECEIVERS)
        began = time.perf_counter()
        client.submit(TransferRequest(source, receivers, size=10**12))
        return time.perf_counter() - began

    with ThreadPoolExecutor(users) as pool:
        return list(pool.map(submit, numbers))


async def until(condition, what):
    limit = time.monotonic() + PATIENCE
    while time.monotonic() < limit:
        with contextlib.suppress(Unreachable):
            if await asyncio.to_thread(condition):
                return
        await asyncio.sleep(0.2)
    raise SystemExit(f"after {PATIENCE} s, still waiting for {what}")


def sent_to(agents):
    return sum(channel.receivers for agent in agents for channel in list(agent.sending.values()))


async def watch(process, agents, slot):
    """The models' own pace is shown too, since reports that they failed to make would cost the controller nothing."""
    senders = [agent for agent in agents if agent.sending]
    for agent in senders:
        agent.rates_came.clear()
    slots, before, began = sum(agent.slots for agent in senders), usage(process)[0], time.monotonic()
    await asyncio.sleep(WATCHED_SECONDS)
    (seconds, memory), ended = usage(process), time.monotonic()
    reports = (sum(agent.slots for agent in senders) - slots) / len(senders) * slot / (ended - began)
    gap = max(b - a for agent in senders for a, b in pairwise([began, *agent.rates_came, ended]))
    return {
        "streams": f"{sum(len(agent.sending) for agent in senders):,}",
        "of a slot": f"{(seconds - before) / (ended - began):.1%}",
        "longest wait for rates": f"{gap:.2f} s",
        "reports a slot": f"{reports:.2f}",
        "memory": f"{memory / 1e6:,.0f} MB",
    }


async def measure(process, ports, topology, arguments):
    loop, hosts = asyncio.get_running_loop(), list(topology.hosts)
    user = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    client, agents, submitted = Client(f"http://127.0.0.1:{ports[0]}", timeout=PATIENCE), [], 0
    await until(client.health, "the controller")
    for wired in conventional_wiring(topology).values():
        await loop.create_connection(lambda wired=wired: Switch(wired), "127.0.0.1", ports[1])
    for host in hosts:
        agents.append((await loop.create_connection(lambda host=host: Agent(host), "127.0.0.1", ports[2]))[1])
    everyone = len(hosts), len(topology.sites)
    await until(lambda: ((it := client.health()).agents, it.switches) == everyone, "the agents and switches")

    rows = []
    for count in arguments.transfers:
        began, needed = time.monotonic(), count - submitted
        while submitted < count:
            numbers = range(submitted, submitted := min(count, submitted + BATCH))
            await loop.run_in_executor(user, post, client.url, hosts, numbers, USERS)
            print(f"{submitted:,} submitted, {time.monotonic() - began:.0f} s", file=sys.stderr)
        await until(lambda count=count: sent_to(agents) >= RECEIVERS * count, "every receiver's stream")
        row = {"transfers": f"{count:,}", "started": f"{needed / (time.monotonic() - began):.0f}/s"}
        await asyncio.sleep(3)
        row |= await watch(process, agents, arguments.slot)
        print(row, file=sys.stderr)
        numbers = range(submitted, submitted := submitted + arguments.posts)
        times = await loop.run_in_executor(user, post, client.url, hosts, numbers, 1, POSTS_PER_SECOND)
        centiles = statistics.quantiles(times, n=100, method="inclusive")
        row |= {f"POST p{centile}": f"{centiles[centile - 1] * 1000:.0f} ms" for centile in (50, 99)}
        rows.append(row | {"switches dropped": str(Switch.dropped)})
    return rows


def run(arguments, folder, database, environment):
    with contextlib.ExitStack() as stack:
        ports = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(3)
        ]
    name = "cogent"
    if arguments.hosts:
        (name := Path(folder, "cogent.yaml")).write_text(
            own_yaml.write(with_hosts(load_topology("cogent"), arguments.hosts))
        )
    command = [
        sys.executable,
        "-Pm",
        "quickcast_app",
        "serve",
        f"--topology={name}",
        f"--database={database}",
    ]
    command += [f"--port={ports[0]}", f"--openflow-port={ports[1]}", f"--agent-listen={ports[2]}"]
    command += [f"--slot={arguments.slot}", f"--framework={arguments.framework}"]
    Switch.dropped = 0
    with (
        open(arguments.log, "ab") as log,
        subprocess.Popen(command, stderr=log, env=os.environ | environment) as process,
    ):
        try:
            return asyncio.run(measure(process, ports, load_topology(str(name)), arguments))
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
    parser.add_argument("--hosts", type=int, help="in all; by default each site has one")
    parser.add_argument("--posts", type=int, default=300, help="how many to time")
    parser.add_argument("--log", default=os.devnull, help="a file for the controller's log")
    parser.add_argument(
        "--on", nargs="+", choices=["sqlite", "postgres", "release"], default=["sqlite", "release"]
    )
    arguments = parser.parse_args()
    allow_most_open_files()
    gc.disable()  # a collection among the models' millions of entries would look like a late controller
    rows = []
    for name in arguments.on:
        with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
            database = stack.enter_context(postgres_in(folder)) if name == "postgres" else f"{folder}/db"
            environment = {"PYTHONPATH": str(unpack_release(folder))} if name == "release" else {}
            rows += [{"": name} | row for row in run(arguments, folder, database, environment)]
    print_table(list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
