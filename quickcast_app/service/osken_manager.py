"""A stand-in for ryu-manager, which os-ken no longer ships. It takes the same options."""

import importlib
import logging
import signal
import sys

from os_ken import cfg
from os_ken.base.app_manager import AppManager

from quickcast_app.ryu_repair import repair_config_reader
from quickcast_app.service.framework import exit_now


def main() -> None:
    importlib.import_module("os_ken.controller.controller")  # registers the OpenFlow options
    cfg.CONF.register_cli_opts(
        [
            cfg.StrOpt("wsapi-host", default="127.0.0.1"),
            cfg.IntOpt("wsapi-port", default=8080),
            cfg.BoolOpt("observe-links", default=False),
            cfg.MultiStrOpt("app", positional=True),
        ]
    )
    repair_config_reader()
    cfg.CONF(sys.argv[1:], project="os_ken")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: exit_now(0))
    AppManager.run_apps(cfg.CONF.app)


if __name__ == "__main__":
    main()
