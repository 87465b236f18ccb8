"""Every repair to Ryu 4.34, and to os-ken where it has the same fault.

Ryu imports `eventlet.wsgi.ALREADY_HANDLED`, which eventlet has removed, before it loads any app. So a .pth file
calls `install` in every interpreter of the environment: keep this module free of imports at its top.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def install() -> None:
    if not any(isinstance(finder, _RepairBeforeRyu) for finder in sys.meta_path):
        sys.meta_path.insert(0, _RepairBeforeRyu())


class _RepairBeforeRyu:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "ryu":
            import warnings

            # Half a screen of warnings at every start, about choices that are Ryu's and not the user's.
            warnings.filterwarnings("ignore", module=r"dns\.")
            warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")
        elif name == "ryu.cfg" and any("quickcast_app" in argument for argument in sys.argv[1:]):
            repair_config_reader()
        elif name == "ryu.app.wsgi":
            import eventlet.wsgi

            if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
                # An empty body is what eventlet's own WebSocket handler now returns in its place.
                eventlet.wsgi.ALREADY_HANDLED = ()


def repair_config_reader() -> None:
    """The framework parses config files before it loads our app, and stops at a byte-order mark or an indent."""
    from pathlib import Path

    from oslo_config import cfg

    from quickcast_app.errors import InputError
    from quickcast_app.service.config_file import DEFAULT, SECTION, read_entries

    def parse(parser: cfg.ConfigParser) -> None:
        path = Path(parser.filename)
        path.stat()  # the framework looks for files that need not exist, and expects this error of them
        try:
            entries = read_entries(path)
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        for entry in entries:
            section = entry.section.lower()
            if section in ("", SECTION):
                continue
            if not entry.key:
                parser.new_section("DEFAULT" if section == DEFAULT else entry.section)
            elif section == DEFAULT:
                parser.assignment(entry.name, [entry.value])
            else:
                parser.assignment(entry.key, [entry.text])

    cfg.ConfigParser.parse = parse  # type: ignore[method-assign, assignment]


def replace_openflow_listeners(
    controller: "Any", hub: "Any", acceptors: "list[Callable[[Any], None]]"
) -> None:
    """Has the framework take its switches from `acceptors`. Ryu's own accept only one switch over TLS."""
    unclaimed = list(acceptors)

    def server_loop(*_: object) -> None:
        # The framework calls this once for each port that it would have opened.
        while len(unclaimed) > 1:
            hub.spawn(unclaimed.pop(), controller.datapath_connection_factory)
        if unclaimed:
            unclaimed.pop()(controller.datapath_connection_factory)
        hub.Event().wait()

    controller.OpenFlowController.server_loop = server_loop


def report_disconnections_at_once(controller: "Any") -> None:
    """os-ken first waits for its echo thread, which it cannot stop and which sleeps for seconds."""
    receive = controller.Datapath._recv_loop

    def receive_then_close(datapath: "Any") -> None:
        try:
            receive(datapath)
        finally:
            datapath.close()

    controller.Datapath._recv_loop = receive_then_close


def replace_web_server(serve: "Callable[[], None]") -> None:
    """Has ryu-manager run `serve` in place of Ryu's own server, which has no TLS or access control."""
    from ryu.app import wsgi

    wsgi.start_service = lambda _: serve
