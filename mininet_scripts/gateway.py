"""The lab's one foot in the user's network namespace.

It relays the switches' and agents' connections to the controller on loopback, and asks for the agents that
pending transfers are waiting for.
"""

import asyncio
import contextlib
import sys
import threading
import time
from functools import partial
from pathlib import Path

import msgspec

from quickcast_app.client import Client
from quickcast_app.errors import QuickCastError

from .blueprint import AGENT_SOCKET, OPENFLOW_SOCKET, STANDBY_AGENT_SOCKET, STANDBY_OPENFLOW_SOCKET, Blueprint
from .handle import Lab


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(65_536):
            writer.write(data)
            await writer.drain()


async def _relay(port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError):
        outer_reader, outer_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(_pump(reader, outer_writer), _pump(outer_reader, writer))


async def _serve(ports: dict[Path, int]) -> None:
    servers = []
    for path, port in ports.items():
        servers.append(await asyncio.start_unix_server(partial(_relay, port), path, backlog=1024))
        path.chmod(0o666)  # only the lab can see it
    await asyncio.gather(*(server.serve_forever() for server in servers))


def _start_needed_agents(client: Client) -> None:
    asked: set[str] = set()
    while True:
        with contextlib.suppress(QuickCastError):
            if sites := set(client.health().awaited_agents) - asked:
                Lab().ask("ensure_agents", sites=sorted(sites))
                asked |= sites
        time.sleep(0.2)


def main() -> None:
    blueprint = msgspec.json.decode(Path(sys.argv[1]).read_bytes(), type=Blueprint)
    if not blueprint.eager_agents:
        threading.Thread(target=_start_needed_agents, args=[blueprint.client()], daemon=True).start()
    ports = {OPENFLOW_SOCKET: blueprint.openflow_port, AGENT_SOCKET: blueprint.agent_port}
    if standby := blueprint.standby:
        ports |= {STANDBY_OPENFLOW_SOCKET: standby.openflow_port, STANDBY_AGENT_SOCKET: standby.agent_port}
    asyncio.run(_serve(ports))


if __name__ == "__main__":
    main()
