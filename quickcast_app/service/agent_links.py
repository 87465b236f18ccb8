"""The agents' connections. Each has a thread to read and one to write, so a stuck agent holds up no other."""

import contextlib
import logging
import socket
from collections.abc import Callable
from typing import Any

from quickcast_app import messages as m
from quickcast_app.service.framework import hub
from quickcast_app.sockets import hang_up, keep_alive

log = logging.getLogger("quickcast")

_HELLO_TIMEOUT = 30.0
_MAX_QUEUED = 100_000


class AgentLink:
    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._outbox = hub.Queue()

    def send(self, message: m.Message) -> None:
        if self._outbox.qsize() < _MAX_QUEUED:
            self._outbox.put(m.encode(message))
        else:
            self.close()

    def refuse(self, reason: str) -> None:
        self.send(m.Refused(reason))
        self.finish()

    def finish(self) -> None:
        """Closes once all has been sent."""
        self._outbox.put(None)

    def close(self) -> None:
        hang_up(self._socket)

    def run(self, heard: "Heard", expected: object = m.FromAgent) -> None:
        """Passes on each message, and then None when the connection has ended."""
        writer = hub.spawn(self._write)
        frames = m.FrameReader[m.Message](expected)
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
            self.close()
            writer.wait()
            self._socket.close()

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            while (frame := self._outbox.get()) is not None:
                self._socket.sendall(frame)
        self.close()


Heard = Callable[[AgentLink, Any], None]
