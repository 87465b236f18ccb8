"""The real API and commands, over HTTP, on the harness's world."""

import json
import threading
from wsgiref.simple_server import WSGIRequestHandler, make_server

import pytest

from quickcast_app.api.access import guarded
from quickcast_app.api.application import Application
from quickcast_app.client import Client
from tests.harness.world import World
from tests.support import request, run_in_process


class Served:
    """Time passes only when a test says so."""

    def __init__(self, world, token=None):
        self.world = world
        application = guarded(Application(world.controller), token)
        self._server = make_server("127.0.0.1", 0, application, handler_class=_Quiet)
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        self.client = Client(self.url, token=token)
        threading.Thread(target=self._server.serve_forever, args=[0.005], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        self.world.close()

    def ask(self, method, path, body=None, status=200):
        code, document, _ = request(self.port, method, path, body)
        assert code == status, document
        return document

    def run(self, *arguments):
        """The command's standard output. What `main` would turn into a message is raised."""
        return run_in_process(*arguments, f"--url={self.url}").stdout

    def run_json(self, *arguments):
        return json.loads(self.run(*arguments, "--json"))


class _Quiet(WSGIRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def serve():
    started = []

    def start(*arguments, token=None, **options):
        started.append(Served(World(*arguments, token=token, **options), token))
        return started[-1]

    yield start
    for served in started:
        served.close()


@pytest.fixture
def api(serve):
    return serve()
