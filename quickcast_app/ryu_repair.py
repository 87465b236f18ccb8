"""Lets the stock ryu-manager start on a current eventlet, and read config files as people save them.

Ryu 4.34 imports `eventlet.wsgi.ALREADY_HANDLED`, which eventlet has removed, before it loads any app.
So a .pth file calls `install` in every interpreter of the environment: keep this module free of imports at its top.
"""

import sys


class _RepairBeforeRyu:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "ryu":
            import warnings

            # Half a screen of warnings at every start, about choices that are Ryu's and not the user's.
            warnings.filterwarnings("ignore", module=r"dns\.")
            warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")
        elif name == "ryu.cfg" and any("quickcast_app" in argument for argument in sys.argv[1:]):
            mend_config_reader()
        elif name == "ryu.app.wsgi":
            import eventlet.wsgi

            if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
                # An empty body is what eventlet's own WebSocket handler now returns in its place.
                eventlet.wsgi.ALREADY_HANDLED = ()


def mend_config_reader() -> None:
    """The framework parses config files before it loads our app, and stops at a byte-order mark or an indent."""
    from pathlib import Path

    from oslo_config import cfg, iniparser

    from quickcast_app.errors import InputError
    from quickcast_app.service.config_file import lines_for_ryu

    def parse(parser: cfg.ConfigParser) -> None:
        path = Path(parser.filename)
        path.stat()  # the framework looks for files that need not exist, and expects this error of them
        try:
            iniparser.BaseParser.parse(parser, lines_for_ryu(path))
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)

    cfg.ConfigParser.parse = parse  # type: ignore[method-assign, assignment]


def install() -> None:
    if not any(isinstance(finder, _RepairBeforeRyu) for finder in sys.meta_path):
        sys.meta_path.insert(0, _RepairBeforeRyu())
