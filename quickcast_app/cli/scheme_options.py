"""What the commands that plan offline share. Asking the planner for its schemes' names would import numba."""

from pathlib import Path

import click

from quickcast_app.cli.options import DURATION

SCHEME_HELP = (
    "quickcast, quickcast-plus, quickcast-relay, quickcast-np, quickcast-two, dccast, dccast-2cl, ddccast, "
    "srpt, unicast, or your own as module:Class or file.py:Class"
)
PARTITIONS_HELP = "The most partitions that a transfer may have."
FACTOR_HELP = "Split only if the trees weigh at most this times a single tree."
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)

slot_length_option = click.option(
    "--slot-length", type=DURATION, default="1s", help="Turns bytes and seconds into volumes and slots."
)
events_option = click.option(
    "--events", type=FILE, help="Timed link failures, repairs, capacities and other traffic, in CSV or JSON."
)
