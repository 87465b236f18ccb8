"""Hands everything to the scheme that a file names, so that one controller can try them all without a restart."""

import functools
import os
from pathlib import Path

from quickcast_app.planning.schemes import Scheme, load_scheme

_load_once = functools.cache(load_scheme)


def _chosen():
    return _load_once(Path(os.environ["CHOSEN_SCHEME"]).read_text())


class Chosen(Scheme):
    def place(self, network, transfer):
        return _chosen().place(network, transfer)

    def rates(self, network):
        return _chosen().rates(network)
