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

from msgspec.structs import replace

from quickcast_app import messages as m
from quickcast_app import packets
from quickcast_app.agent import heap
from quickcast_app.agent.agent import Agent
from quickcast_app.agent.allegiance import Allegiance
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
_DEPOSED = "another has taken over"


@dataclass(frozen=True)
class AgentSettings:
    site: str
    root: Root
    controllers: list[Endpoint | str]  # or the path of a Unix socket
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
        self._allegiance, self._epoch = Allegiance(), 0
        self._complaints: dict[Endpoint | str, str] = {}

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
        connection = asyncio.create_task(self._serve_controllers())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, connection.cancel)
        self._sweep()
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await connection
        finally:
            self._agent.close()
            await self._threads.drain()

    async def _serve_controllers(self) -> None:
        tasks = [asyncio.create_task(self._stay_connected(it)) for it in self._settings.controllers]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _stay_connected(self, address: Endpoint | str) -> None:
        delay = _FIRST_RETRY
        while True:
            try:
                await self._converse(address)
                cause = "it closed the connection"
            except (OSError, m.ProtocolError) as error:
                cause = str(error) or "it does not answer"
            if address not in self._complaints:
                delay = _FIRST_RETRY
            if cause != self._complaints.get(address):
                self._complaints[address] = cause
                log.warning("no controller at %s (%s); retrying", describe(address), cause)
            await asyncio.sleep(delay)
            delay = min(_LAST_RETRY, delay * 2)

    async def _converse(self, address: Endpoint | str) -> None:
        """Of several controllers it watches each, so it need not notice that the one which it obeys has frozen."""
        settings = self._settings
        async with asyncio.timeout(10):
            if isinstance(address, str):
                reader, writer = await asyncio.open_unix_connection(address)
            else:
                reader, writer = await asyncio.open_connection(*address, ssl=settings.tls)
                keep_alive(writer.get_extra_info("socket"))
        try:
            if len(settings.controllers) > 1:
                writer.write(m.encode(m.Watch(settings.site, settings.credential)))
            else:
                self._greet(writer, 0)
            frames, welcomed = m.FrameReader[m.ToAgent](m.ToAgent), False
            while data := await reader.read(65_536):
                for command in frames.feed(data):
                    if isinstance(command, m.Active) and self._writer is not writer:
                        if not self._allegiance.prefers(command.epoch, self._epoch if self._writer else None):
                            raise m.ProtocolError(_DEPOSED)
                        self._greet(writer, command.epoch)
                        continue
                    self._check(command, writer)
                    if isinstance(command, m.Welcome) and not welcomed:  # another follows a new address
                        welcomed = True
                        self._complaints.pop(address, None)
                        log.info("connected to %s as %s", describe(address), settings.site)
                    self._agent.obey(command)
                    if isinstance(command, m.Forget):
                        self._trim_when_idle()
        finally:
            if self._writer is writer:
                self._writer = None
            writer.close()

    def _greet(self, writer: asyncio.StreamWriter, epoch: int) -> None:
        if self._writer:
            self._writer.transport.abort()
        settings, self._writer, self._epoch = self._settings, writer, epoch
        limits = settings.send_limit, settings.receive_limit
        held = self._agent.transfers(), self._agent.streams()
        hello = m.Hello(
            m.VERSION, settings.site, *limits, *held, settings.credential, m.FEATURES, packets.PATH
        )
        self._tell(replace(hello, relays=self._agent.relays))

    def _check(self, command: m.ToAgent, writer: asyncio.StreamWriter) -> None:
        if writer.is_closing() and self._writer is not writer:  # this was still to be read
            raise m.ProtocolError(_DEPOSED)
        if isinstance(command, m.Refused):
            raise InputError(f"the controller turned this agent away: {command.reason}")
        stale = isinstance(command, m.Welcome) and not self._allegiance.accepts(command.epoch)
        if stale or self._writer is not writer:
            raise m.ProtocolError(_DEPOSED)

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
