"""Help text for the commands that take a scheme. Asking the planner for its names would import numba."""

SCHEME_HELP = (
    "quickcast, quickcast-np, quickcast-two, dccast, dccast-2cl, srpt, unicast, "
    "or your own as module:Class or file.py:Class"
)
