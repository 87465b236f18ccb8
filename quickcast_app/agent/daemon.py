"""The agent as a process: it keeps a connection to the controller, and goes on working without one."""

import asyncio
import contextlib
import ctypes
import logging
import signal
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from quickcast_app import messages as m
from quickcast_app.agent import state
from quickcast_app.agent.agent import Agent
from quickcast_app.agent.root import Root
from quickcast_app.agent.store import DiskStore
from quickcast_app.agent.system import Finished, Work
from quickcast_app.agent.udp import UdpNetwork
from quickcast_app.descriptors import allow_most_open_files
from quickcast_app.errors import InputError
from quickcast_app.sockets import Endpoint, describe, keep_alive

log = logging.getLogger(__name__)

_SWEEP_INTERVAL = 3600.0
_FIRST_RETRY, _LAST_RETRY = 0.05, 1.0


@dataclass(frozen=True)
class AgentSettings:
    site: str
    root: Root
    controller: Endpoint | str  # or the path of a Unix socket
    send_limit: float | None
    receive_limit: float | None
    keep_partial: float
    credential: str = field(repr=False)
    tls: ssl.SSLContext | None


class Daemon:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        # Threads start only as needed. So many, because a few long scans must not hold up everyone's writes.
        self._threads = ThreadPoolExecutor(64)
        self._writer: asyncio.StreamWriter | None = None
        self._complaint = ""

    async def run(self) -> None:
        """Runs until SIGINT or SIGTERM. Raises InputError if the controller turns this agent away."""
        allow_most_open_files()  # each stream has a socket
        store = DiskStore(self._settings.root, self)
        self._agent = Agent(store, UdpNetwork(), asyncio.get_running_loop(), self._tell)
        connection = asyncio.create_task(self._stay_connected())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, connection.cancel)
        self._sweep()
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await connection
        finally:
            self._agent.close()

    async def _stay_connected(self) -> None:
        delay = _FIRST_RETRY
        while True:
            try:
                await self._converse()
                cause = "it closed the connection"
            except (OSError, m.ProtocolError) as error:
                cause = str(error) or "it does not answer"
            if not self._complaint:
                delay = _FIRST_RETRY
            if cause != self._complaint:
                self._complaint = cause
                log.warning("no controller at %s (%s); retrying", describe(self._settings.controller), cause)
            await asyncio.sleep(delay)
            delay = min(_LAST_RETRY, delay * 2)

    async def _converse(self) -> None:
        settings, agent = self._settings, self._agent
        async with asyncio.timeout(10):
            if isinstance(settings.controller, str):
                reader, writer = await asyncio.open_unix_connection(settings.controller)
            else:
                reader, writer = await asyncio.open_connection(*settings.controller, ssl=settings.tls)
                keep_alive(writer.get_extra_info("socket"))
        self._writer = writer
        try:
            limits = settings.send_limit, settings.receive_limit
            held = agent.transfers(), agent.streams()
            self._tell(m.Hello(m.VERSION, settings.site, *limits, *held, settings.credential, m.FEATURES))
            frames, welcomed = m.FrameReader[m.ToAgent](m.ToAgent), False
            while data := await reader.read(65_536):
                for command in frames.feed(data):
                    if isinstance(command, m.Refused):
                        raise InputError(f"the controller turned this agent away: {command.reason}")
                    if isinstance(command, m.Welcome) and not welcomed:  # another follows a new address
                        self._complaint, welcomed = "", True
                        log.info("connected to %s as %s", describe(settings.controller), settings.site)
                    agent.obey(command)
                    if isinstance(command, m.Forget) and not agent.transfers():
                        self._threads.submit(_return_free_memory)
        finally:
            self._writer = None
            writer.close()

    def _tell(self, message: m.FromAgent) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(m.encode(message))

    def submit(self, kind: Work, job: Callable[[], Any], finished: Finished) -> None:
        loop = asyncio.get_running_loop()

        def work() -> None:
            result, failure = None, None
            try:
                result = job()
            except Exception as error:
                failure = error
            with contextlib.suppress(RuntimeError):  # the loop has closed, as the agent is stopping
                loop.call_soon_threadsafe(finished, result, failure)

        self._threads.submit(work)

    def _sweep(self) -> None:
        keep = self._settings.keep_partial
        self._threads.submit(state.sweep, self._settings.root, keep)
        asyncio.get_running_loop().call_later(min(_SWEEP_INTERVAL, keep), self._sweep)


def _return_free_memory() -> None:
    """glibc keeps a transfer's buffers for reuse, which an idle agent has no need of."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
