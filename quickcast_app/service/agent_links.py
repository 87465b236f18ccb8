"""The agents' connections. One thread reads them all, and nothing waits for any, so a stuck agent holds up no other.

Thousands of agents report and get rates in every slot, and threads of their own would cost more than that work.
"""

import _socket
import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from quickcast_app import messages as m
from quickcast_app.service.dispatcher import guarded
from quickcast_app.service.framework import hub
from quickcast_app.service.poller import READABLE, WRITABLE, Poller
from quickcast_app.service.tls import TlsConnection
from quickcast_app.sockets import keep_alive

log = logging.getLogger("quickcast")

_HELLO_TIMEOUT = 30.0
_MOST_UNSENT_BYTES = 64_000_000
_LINKS_AT_ONCE = 256  # then the other green threads get their turn
# With more links than this it lets messages gather, since waking costs more than reading one.
_FEW_LINKS, _GATHER_SECONDS = 500, 0.005

Heard = Callable[["AgentLink", Any], None]


class AgentLink:
    """Any thread may use it. What is sent before `Switchboard.attach` goes out then."""

    def __init__(self, heard: Heard, expected: object = m.FromAgent) -> None:
        """`heard` gets each message, and then None when the connection has ended. It must not wait."""
        self._heard, self._frames = heard, m.FrameReader[m.Message](expected)
        self._lock = threading.Lock()  # never held while anything waits, so it suits green threads too
        self._unsent = bytearray()
        self._socket: _socket.socket | None = None
        self._tls: TlsConnection | None = None
        self._finishing = self._blocked = False

    def send(self, message: m.Message) -> None:
        frame = m.encode(message)
        with self._lock:
            if not self._finishing:
                self._unsent += self._tls.seal(frame) if self._tls else frame
                if not self._blocked:
                    self._write()
        if len(self._unsent) > _MOST_UNSENT_BYTES:
            self.close()

    def refuse(self, reason: str) -> None:
        self.send(m.Refused(reason))
        self.finish()

    def finish(self) -> None:
        """Closes once all has been sent."""
        with self._lock:
            self._finishing = True
            self._write()

    def close(self) -> None:
        with self._lock:
            self._finishing = True
            self._unsent.clear()
            self._write()

    # For the switchboard

    def begin(self, connection: Any, poller: Poller) -> None:
        with self._lock:
            self._connection, self._poller = connection, poller
            self._socket = _socket.socket(fileno=connection.fileno())  # which eventlet has not made to wait
            self._socket.setblocking(False)
            if isinstance(connection, TlsConnection):
                self._tls, self._unsent = connection, bytearray(connection.seal(bytes(self._unsent)))
            # Writable at once, so it gets a first turn, for what came along with a TLS handshake.
            self._blocked = True
            poller.register(self._socket, READABLE | WRITABLE)

    def serve(self, events: int) -> bool:
        """Returns whether any message came. Raises OSError or ProtocolError when the connection has to end."""
        with self._lock:
            assert self._socket
            if events & WRITABLE:
                self._write()
            try:
                if not (data := self._socket.recv(65_536)):
                    raise ConnectionResetError
            except BlockingIOError:
                data = b""
            if self._tls:
                data = self._tls.unseal(data)
        messages = self._frames.feed(data)
        for message in messages:
            self._heard(self, message)
        return bool(messages)

    def end(self) -> None:
        with self._lock:
            self._finishing = True
            self._unsent.clear()
            if bare := self._socket:
                self._socket = None
                self._poller.unregister(bare)
                bare.detach()
                self._connection.close()
        self._heard(self, None)

    def _write(self) -> None:
        """As much as the socket takes now."""
        if not self._socket:
            return
        try:
            del self._unsent[: self._socket.send(self._unsent) if self._unsent else 0]
        except BlockingIOError:
            pass
        except OSError:
            self._finishing = True
            self._unsent.clear()
        if self._blocked != bool(self._unsent):
            self._blocked = not self._blocked
            self._poller.modify(self._socket, READABLE | WRITABLE * self._blocked)
        if self._finishing and not self._unsent:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)  # the switchboard then reads its end


class Switchboard:
    def __init__(self) -> None:
        self._poller = Poller()
        self._links: dict[int, AgentLink] = {}  # by descriptor
        self._silent: dict[AgentLink, float] = {}  # and by when each must have said something

    def attach(self, link: AgentLink, connection: Any) -> None:
        with contextlib.suppress(OSError):  # reading will tell
            keep_alive(connection)
        self._links[connection.fileno()], self._silent[link] = link, time.monotonic() + _HELLO_TIMEOUT
        link.begin(connection, self._poller)

    def run(self) -> None:
        next_sweep = 0.0
        while True:
            ready = self._poller.wait(_HELLO_TIMEOUT / 10, _LINKS_AT_ONCE)
            for descriptor, events in ready:
                self._serve(descriptor, events)
            if (now := time.monotonic()) >= next_sweep:
                next_sweep = now + _HELLO_TIMEOUT / 10
                for link in [link for link, limit in self._silent.copy().items() if limit < now]:
                    link.close()
            if len(self._links) > _FEW_LINKS and len(ready) < _LINKS_AT_ONCE:
                hub.sleep(_GATHER_SECONDS)

    def _serve(self, descriptor: int, events: int) -> None:
        link = self._links[descriptor]
        try:
            if link.serve(events):
                self._silent.pop(link, None)
            return
        except m.ProtocolError as error:
            log.warning("dropped a connection to the agents' port: %s", error)
        except OSError:
            pass
        except Exception:
            log.exception("unexpected error in an agent's connection")
        del self._links[descriptor]
        self._silent.pop(link, None)
        guarded(link.end)
