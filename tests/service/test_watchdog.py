"""The limit on a wait for PostgreSQL, in a process that is patched as ryu-manager patches it."""

import subprocess
import sys

WAITS_IN_C = """
import eventlet
eventlet.monkey_patch()
import ctypes, socket
from eventlet import tpool
from quickcast_app.sockets import hanging_up

def wait():
    ours, _silent = socket.socketpair()
    with hanging_up(lambda: ours, after=0.05):
        return ctypes.CDLL(None).poll((ctypes.c_int * 2)(ours.fileno(), 1), 1, 30_000)

print(tpool.execute(wait))
"""


def test_it_wakes_a_library_that_waits_outside_eventlet():
    assert subprocess.check_output([sys.executable, "-c", WAITS_IN_C], text=True).strip() == "1"
