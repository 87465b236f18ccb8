"""TLS for connections that one thread reads while another writes, which an ordinary SSLSocket does not allow."""

import contextlib
import socket
import ssl
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.service.framework import hub

_HANDSHAKE_TIMEOUT = 10.0


def server_context(certificate: str, key: str, client_ca: str | None = None) -> ssl.SSLContext:
    """With `client_ca`, the other end must show a certificate that it signed."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password=b"")
        if client_ca:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(client_ca)
    except OSError as error:
        files = ", ".join(filter(None, (certificate, key, client_ca)))
        raise InputError(f"cannot set up TLS from {files}: {error.strerror}") from None
    return context


class TlsConnection:
    """Stands in for the socket. Making one does the handshake, so do that on the connection's own thread."""

    def __init__(self, connection: socket.socket, context: ssl.SSLContext) -> None:
        self._socket = connection
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=is_server)
        self._state_lock, self._send_lock = hub.Semaphore(), hub.Semaphore()
        connection.settimeout(_HANDSHAKE_TIMEOUT)
        while not self._advance_handshake():
            if not (data := connection.recv(65_536)):
                raise ConnectionResetError("it hung up during the handshake")
            self._incoming.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def recv(self, size: int) -> bytes:
        while True:
            with self._state_lock:
                try:
                    return self._tls.read(size)
                except ssl.SSLWantReadError:
                    pass
                except ssl.SSLError:
                    return b""  # Ryu would take the error for a timeout, and try again for ever
            if not (data := self._socket.recv(65_536)):
                return b""
            with self._state_lock:
                self._incoming.write(data)

    def sendall(self, data: bytes) -> None:
        with self._send_lock:
            with self._state_lock:
                self._tls.write(data)
                sealed = self._outgoing.read()
            self._socket.sendall(sealed)

    # For one who reads and writes the socket itself, under a lock of its own

    def seal(self, data: bytes) -> bytes:
        if data:
            with contextlib.suppress(ssl.SSLError):  # the session has failed, which reading will tell
                self._tls.write(data)
        return self._outgoing.read()

    def unseal(self, data: bytes) -> bytes:
        """All that can be read so far. Raises SSLError."""
        self._incoming.write(data)
        plain = bytearray()
        with contextlib.suppress(ssl.SSLWantReadError):
            while more := self._tls.read(65_536):
                plain += more
            if not plain:
                raise ssl.SSLZeroReturnError
        return bytes(plain)

    def _advance_handshake(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            self._socket.sendall(self._outgoing.read())  # an alert too, which tells the other end why
        return True
