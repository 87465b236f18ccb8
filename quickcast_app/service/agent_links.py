"""The agents' connections. Each has a thread to read and one to write, so a stuck agent holds up no other."""

import contextlib
import logging
import socket
from collections.abc import Callable

from quickcast_app import messages as m
from quickcast_app.service.framework import hub
from quickcast_app.sockets import keep_alive

log = logging.getLogger("quickcast")

_HELLO_TIMEOUT = 30.0
_MAX_QUEUED = 100_000


class AgentLink:
    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._outbox = hub.Queue()

    def send(self, message: m.ToAgent) -> None:
        if self._outbox.qsize() < _MAX_QUEUED:
            self._outbox.put(m.encode(message))
        else:
            self._shut_down()

    def refuse(self, reason: str) -> None:
        self.send(m.Refused(reason))
        self._outbox.put(None)

    def run(self, heard: "Heard") -> None:
        """Passes on each message, and then None when the connection has ended."""
        writer = hub.spawn(self._write)
        frames = m.FrameReader[m.FromAgent](m.FromAgent)
        try:
            keep_alive(self._socket)
            self._socket.settimeout(_HELLO_TIMEOUT)
            while data := self._socket.recv(65_536):
                for message in frames.feed(data):
                    self._socket.settimeout(None)
                    heard(self, message)
        except m.ProtocolError as error:
            log.warning("dropped a connection to the agents' port: %s", error)
        except OSError:
            pass
        finally:
            heard(self, None)
            self._outbox.put(None)
            self._shut_down()
            writer.wait()
            self._socket.close()

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while (frame := self._outbox.get()) is not None:
                self._socket.sendall(frame)
        self._shut_down()

    def _shut_down(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)


Heard = Callable[[AgentLink, m.FromAgent | None], None]
