import os
import tempfile

from quickcast_app.manifest.spool import Scratch


def new_scratch():
    def make():
        with tempfile.TemporaryFile() as file:
            return os.dup(file.fileno())

    return Scratch(make)


def finish(steps):
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value
