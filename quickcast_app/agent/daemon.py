"""The agent as a process: it keeps a connection to the controller, and goes on working without one."""

import asyncio
import contextlib
import logging
import resource
import signal
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from quickcast_app import messages as m
from quickcast_app import packets
from quickcast_app.agent import heap
from quickcast_app.agent.agent import Agent
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.disk.store import DiskStore
from quickcast_app.agent.threads import THREADS, Threads, new_crew
from quickcast_app.agent.udp import UdpNetwork
from quickcast_app.descriptors import allow_most_open_files
from quickcast_app.errors import InputError
from quickcast_app.sockets import Endpoint, describe, keep_alive

log = logging.getLogger(__name__)

_IDLE_AFTER = 1.0
_SWEEP_INTERVAL = 3600.0
_DESCRIPTORS_PER_JOB, _OWN_DESCRIPTORS = 5, 24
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
    workers: int
    relays: bool = True


class Daemon:
    def __init__(self, settings: AgentSettings) -> None:
        self._settings = settings
        self._trim_timer: asyncio.TimerHandle | None = None
        self._writer: asyncio.StreamWriter | None = None
        self._complaint = ""

    async def run(self) -> None:
        """Runs until SIGINT or SIGTERM. Raises InputError if the controller turns this agent away."""
        heap.keep_buffers()
        self._threads = Threads()
        self._store = DiskStore(self._settings.root, self._threads)
        self._network, crew = UdpNetwork(), new_crew(self._settings.workers)
        self._agent = Agent(
            self._store,
            self._network,
            asyncio.get_running_loop(),
            self._tell,
            _sockets_each_way(),
            crew,
            self._settings.relays,
        )
        if packets.WHY_PORTABLE:
            log.warning("using the portable packet path, which is slower, as %s", packets.WHY_PORTABLE)
        else:
            log.info("using the native packet path, on %d thread(s)", crew.size)
        connection = asyncio.create_task(self._stay_connected())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, connection.cancel)
        self._sweep()
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await connection
        finally:
            self._agent.close()
            await self._threads.drain()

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
            self._tell(
                m.Hello(
                    m.VERSION,
                    settings.site,
                    *limits,
                    *held,
                    settings.credential,
                    m.FEATURES,
                    packets.PATH,
                    agent.relays,
                )
            )
            frames, welcomed = m.FrameReader[m.ToAgent](m.ToAgent), False
            while data := await reader.read(65_536):
                for command in frames.feed(data):
                    if isinstance(command, m.Refused):
                        raise InputError(f"the controller turned this agent away: {command.reason}")
                    if isinstance(command, m.Welcome) and not welcomed:  # another follows a new address
                        self._complaint, welcomed = "", True
                        log.info("connected to %s as %s", describe(settings.controller), settings.site)
                    agent.obey(command)
                    if isinstance(command, m.Forget):
                        self._trim_when_idle()
        finally:
            self._writer = None
            writer.close()

    def _tell(self, message: m.FromAgent) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(m.encode(message))

    def _in_background(self, job: Callable[[], None]) -> None:
        self._threads.submit("scan", job, lambda _result, _error: None)

    def _trim_when_idle(self) -> None:
        """Not at once, since a transfer that follows would have to take the memory again."""

        def trim() -> None:
            if not self._agent.transfers():
                self._network.free_memory()
                self._in_background(heap.return_buffers)

        if self._trim_timer:
            self._trim_timer.cancel()
        self._trim_timer = asyncio.get_running_loop().call_later(_IDLE_AFTER, trim)

    def _sweep(self) -> None:
        keep = self._settings.keep_partial
        self._in_background(partial(self._store.sweep, keep))
        asyncio.get_running_loop().call_later(min(_SWEEP_INTERVAL, keep), self._sweep)


def _sockets_each_way() -> int:
    """What the limit on open files leaves for streams, once the workers have their share."""
    allow_most_open_files()
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    reserved = _DESCRIPTORS_PER_JOB * sum(THREADS.values()) + _OWN_DESCRIPTORS
    return max(limit - reserved, limit // 2) // 2
