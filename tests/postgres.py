"""A real PostgreSQL server, started privately."""

import contextlib
import os
import secrets
import shutil
import socket
import tempfile
import threading
from pathlib import Path

import pytest

from quickcast_app.errors import QuickCastError
from quickcast_app.mininet_scripts.postgres import Server, programs
from quickcast_app.sockets import hang_up
from tests.support import free_ports

PASSWORD = "a-password-to-keep-quiet"


@contextlib.contextmanager
def private_server():
    folder = Path(tempfile.mkdtemp(prefix="quickcast-postgres-"))
    folder.chmod(0o755)
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)
        log = stack.enter_context((folder / "log").open("ab"))
        server = Server(folder / "server", *free_ports(1), PASSWORD, log)
        stack.callback(server.crash)
        server.start()
        yield server


def sql(url, statement):
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@pytest.fixture(scope="session")
def postgres():
    try:
        programs()
    except QuickCastError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    with private_server() as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    """Of an empty database."""
    postgres.start()
    sql(postgres.url, f"CREATE DATABASE {(name := f'test_{secrets.token_hex(4)}')}")
    return postgres.url.removesuffix("postgres") + name


class Wire:
    """Carries connections to the server. While `holding` a direction, it keeps what comes that way."""

    def __init__(self, url):
        before, _, rest = url.rpartition(":")
        port, _, name = rest.partition("/")
        self._listener, self._server = socket.create_server(("127.0.0.1", 0)), ("127.0.0.1", int(port))
        self.url = f"{before}:{self._listener.getsockname()[1]}/{name}"
        self._open = {"up": threading.Event(), "down": threading.Event()}
        self.release()
        threading.Thread(target=self._accept, daemon=True).start()

    def hold(self, *directions):
        """Of the connections that are open now and of later ones."""
        for direction in directions:
            self._open[direction].clear()

    def spare_new_connections(self):
        """Returns what releases the old ones."""
        old, self._open = self._open, {"up": threading.Event(), "down": threading.Event()}
        self.release()
        return lambda: [event.set() for event in old.values()]

    def release(self):
        for event in self._open.values():
            event.set()

    def close(self):
        self.release()
        hang_up(self._listener)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(self._server)
                for ends in ((near, far, self._open["up"]), (far, near, self._open["down"])):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    @staticmethod
    def _pump(source, sink, is_open):
        with contextlib.suppress(OSError), source:
            while data := source.recv(65_536):
                is_open.wait()
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
