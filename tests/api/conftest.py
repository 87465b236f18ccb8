"""The real API and commands, over HTTP, on a real engineer among model switches and agents."""

import json
import operator
import threading
from wsgiref.simple_server import WSGIRequestHandler, make_server

import pytest

from quickcast_app.api.access import guarded
from quickcast_app.api.application import Application
from quickcast_app.client import Client
from quickcast_app.errors import QuickCastError
from quickcast_app.openflow import readback
from quickcast_app.openflow.comparison import compare
from tests.control.model import World
from tests.support import request, run_in_process


class Served:
    """Stands in for the loop. Time passes only when a test says so."""

    framework = "model"
    offload = staticmethod(operator.call)

    def __init__(self, world, token=None):
        self.world = world
        self.turns = 0
        self._server = make_server("127.0.0.1", 0, guarded(Application(self), token), handler_class=_Quiet)
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        self.client = Client(self.url, token=token)
        threading.Thread(target=self._server.serve_forever, args=[0.005], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def call(self, action):
        self.turns += 1
        try:
            return action(self.world.engineer)
        finally:
            self.world.settle()

    def watch_links(self):
        self.world.switches.watch()

    def read_groups(self, site):
        if not (connection := self.world.switches.connection(site)):
            raise QuickCastError(f"the switch at {site} is not connected")
        answers = []
        self.call(lambda _: readback.read_groups(connection, answers.append))
        return answers[0]

    def compare(self, transfer):
        routes = [stream.route for stream in transfer.streams]
        return list(self.call(lambda _: compare(routes, self.world.switches.by_site, lambda: None)).values())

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
        started.append(Served(World(*arguments, **options), token))
        return started[-1]

    yield start
    for served in started:
        served.close()


@pytest.fixture
def api(serve):
    return serve()
