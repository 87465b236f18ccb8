"""A real folder behind simulated workers, which can be slow, stuck or out of space."""

import contextlib
import errno
import os
import tempfile
from functools import partial

_WRITING_CALLS = ("write", "pwrite", "writev", "pwritev", "copy_file_range", "sendfile", "posix_fallocate")


def new_folder():
    """In memory where that is possible, since agents flush all that they write."""
    return tempfile.mkdtemp(prefix="quickcast-", dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)


class Disk:
    """An agent's Workers. A job waits for its delay, and then runs in no time."""

    def __init__(self, folder, clock):
        self.folder = folder
        self.full = False
        self.jobs = {}  # the timer of each that waits
        self._clock = clock
        self._delays = {}

    def write(self, path, data, modified=None):
        """As a user would, behind the agent's back. `modified` is in seconds."""
        file = self.folder / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
        if modified is not None:
            os.utime(file, (modified, modified))

    def read(self, path):
        """None if there is no such file."""
        try:
            with open(f"{self.folder}/{path}", "rb", buffering=0) as file:
                return file.read()
        except FileNotFoundError:
            return None

    def set_delays(self, **seconds):
        """By kind of job: scan, read or write. The jobs that wait begin their waits again."""
        self._delays = seconds
        for job, timer in self.jobs.items():
            timer.cancel()
            self._schedule(job)

    def submit(self, kind, job, finished):
        self._schedule((kind, job, finished, object()))

    def drain(self):
        while self.jobs:
            job = next(iter(self.jobs))
            self.jobs[job].cancel()
            self._run(job)

    def _schedule(self, job):
        due = self._clock.time() + self._delays.get(job[0], 0)
        self.jobs[job] = self._clock.call_at(due, partial(self._run, job))

    def _run(self, job):
        del self.jobs[job]
        _, work, finished, _ = job
        result, failure = None, None
        try:
            with _no_space() if self.full else contextlib.nullcontext():
                result = work()
        except Exception as error:
            failure = error
        finished(result, failure)


@contextlib.contextmanager
def _no_space():
    """Only the calls that need space fail, so a job can still close and remove files."""

    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    real = {name: getattr(os, name) for name in _WRITING_CALLS}
    vars(os).update(dict.fromkeys(real, refuse))
    try:
        yield
    finally:
        vars(os).update(real)
