"""Keeps each finished run in a file, so that an interrupted sweep resumes.

joblib.Memory would not do: it writes on the worker, which may be another machine, and notices a change
only in the function that it wraps.
"""

import hashlib
import os
import sys
from pathlib import Path

import msgspec
import numpy as np

from quickcast_app.simulation.runs import Contender, Result, Run

_PACKAGE = Path(__file__).parents[1]
_CODE = "planning/*.py", "simulation/*.py", "history/*.py", "network/latency.py", "network/routes.py"


class RunCache:
    """A file's name is a hash of the run and of the code behind it, which also versions the format."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._code: dict[str, bytes] = {}

    def get(self, run: Run) -> Result | None:
        try:
            return msgspec.json.decode(self._path(run).read_bytes(), type=Result)
        except (FileNotFoundError, msgspec.DecodeError):
            return None

    def put(self, run: Run, result: Result) -> None:
        path = self._path(run)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_bytes(msgspec.json.encode(result))
        partial.replace(path)

    def _path(self, run: Run) -> Path:
        if run.contender.scheme not in self._code:
            self._code[run.contender.scheme] = _hash_of_code(run.contender)
        digest = hashlib.sha256(self._code[run.contender.scheme] + repr(run).encode())
        return self._folder / f"{digest.hexdigest()[:32]}.json"


def _hash_of_code(contender: Contender) -> bytes:
    files = {file for pattern in _CODE for file in _PACKAGE.glob(pattern)}
    modules = [sys.modules.get(kind.__module__) for kind in type(contender.load()).__mro__]
    files |= {Path(name) for module in modules if (name := getattr(module, "__file__", None))}
    digest = hashlib.sha256(np.__version__.encode())  # NumPy may change what a seed draws
    for content in sorted(file.read_bytes() for file in files):
        digest.update(content)
    return digest.digest()
