"""Lets the stock ryu-manager start on a current eventlet.

Ryu 4.34 imports `eventlet.wsgi.ALREADY_HANDLED`, which eventlet has removed, before it loads any app.
So a .pth file calls `install` in every interpreter of the environment: keep this module free of imports.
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
        elif name == "ryu.app.wsgi":
            import eventlet.wsgi

            if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
                # An empty body is what eventlet's own WebSocket handler now returns in its place.
                eventlet.wsgi.ALREADY_HANDLED = ()


def install() -> None:
    if not any(isinstance(finder, _RepairBeforeRyu) for finder in sys.meta_path):
        sys.meta_path.insert(0, _RepairBeforeRyu())
