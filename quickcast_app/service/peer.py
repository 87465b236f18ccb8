"""The active controller, as a standby dials it."""

import socket
import ssl
from pathlib import Path
from weakref import WeakSet

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from quickcast_app.service.tls import TlsConnection
from quickcast_app.settings import Settings
from quickcast_app.sockets import Endpoint, describe, hang_up
from quickcast_app.storage.election import Contact

_DIAL_TIMEOUT = 2.0


def own_contact(settings: Settings, rest: Endpoint) -> Contact:
    def advertised(address: Endpoint) -> Endpoint:
        everywhere = address.host in ("0.0.0.0", "::", "")
        return address._replace(
            host=settings.advertise or (socket.gethostname() if everywhere else address.host)
        )

    certificate = None
    if settings.tls_cert:  # parsed, since the file may hold the key too
        first = x509.load_pem_x509_certificates(Path(settings.tls_cert).read_bytes())[0]
        certificate = first.public_bytes(Encoding.PEM).decode()
    return Contact(advertised(rest), advertised(settings.agent_listen), certificate)


def url_of(contact: Contact) -> str:
    return f"{'https' if contact.certificate else 'http'}://{describe(contact.rest)}"


class Peer:
    """It trusts just the certificate that the controller has put in the database, so it needs no authority."""

    def __init__(self, epoch: int, contact: Contact) -> None:
        self.epoch, self.contact = epoch, contact
        self._connections: WeakSet[socket.socket] = WeakSet()
        self._tls, self._dropped = None, False
        if contact.certificate:
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self._tls.check_hostname = False
            self._tls.load_verify_locations(cadata=contact.certificate)
            self._tls.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN

    def dial_rest(self, droppable: bool) -> socket.socket:
        plain = socket.create_connection(self.contact.rest, _DIAL_TIMEOUT)
        connection = self._tls.wrap_socket(plain) if self._tls else plain
        return self._kept(connection) if droppable else connection

    def dial_agents(self) -> socket.socket:
        connection = self._kept(socket.create_connection(self.contact.agents, _DIAL_TIMEOUT))
        return TlsConnection(connection, self._tls) if self._tls else connection  # type: ignore[return-value]

    def drop(self) -> None:
        """Ends the waits for it. It may be frozen, and never answer."""
        self._dropped = True
        for connection in list(self._connections):
            hang_up(connection)

    def _kept(self, connection: socket.socket) -> socket.socket:
        self._connections.add(connection)
        if self._dropped:
            hang_up(connection)
        return connection
