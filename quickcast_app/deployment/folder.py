"""Writes a deployment's folder without losing anything that is in it."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from quickcast_app.errors import InputError

PRIVATE, PUBLIC = 0o600, 0o644
Outcome = Literal["created", "remade", "updated", "unchanged", "edited", "unused"]
CHANGED = ("created", "remade", "updated")


class Folder:
    """Gathers the files first, so that an error leaves the folder as it was.

    A secret is made only where there is none. Any other file is replaced only if no one has edited it.
    """

    def __init__(self, path: Path, written: dict[str, str]) -> None:
        self.path = path
        self.written = dict(written)
        self._earlier = written
        self._wanted: dict[str, tuple[bytes, int]] = {}
        self._outcomes: dict[str, Outcome] = {}

    def read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"cannot read {self.path / name}: {error.strerror}") from None

    def is_edited(self, name: str) -> bool:
        return (
            (held := self.read(name)) is not None
            and name in self._earlier
            and _digest(held) != self._earlier[name]
        )

    def secret(self, name: str, make: Callable[[], bytes]) -> bytes:
        held = self.read(name)
        self._wanted[name] = (make() if held is None else held), PRIVATE
        made: Outcome = "remade" if name in self._earlier else "created"
        self._outcomes[name] = made if held is None else "unchanged"
        self.written[name] = ""  # no digest, which would let a weak secret be guessed
        return self._wanted[name][0]

    def keep(self, name: str) -> None:
        self._outcomes[name] = "edited"

    def put(self, name: str, content: str | bytes, mode: int = PUBLIC) -> None:
        data, held = content.encode() if isinstance(content, str) else content, self.read(name)
        outcome: Outcome
        if held is None or held == data:
            outcome = "created" if held is None else "unchanged"
        elif _digest(held) == self._earlier.get(name):
            outcome = "updated"
        elif _digest(data) == self._earlier.get(name):
            outcome = "edited"
        else:
            raise InputError(
                f"{self.path / name} has to change, but is not as `quickcast init` left it. Nothing was written. "
                "Move it away, run this again, and then repeat your edits"
            )
        self._wanted[name], self._outcomes[name] = (data, mode), outcome
        self.written[name] = _digest(data)

    def save(self, new_secrets: bool) -> dict[str, Outcome]:
        """What became of each file, by its path in the folder."""
        missing = [name for name, outcome in self._outcomes.items() if outcome == "remade"]
        if missing and not new_secrets:
            others = f", like {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(
                f"the secret {self.path / missing[0]} is missing{others}. Nothing was written. Put it back, or "
                "give --new-secrets to replace it, which locks out whatever holds the old one"
            )
        for name, (data, mode) in self._wanted.items():
            path = self.path / name
            if self._outcomes[name] in CHANGED:
                write_file(path, data, mode)
            elif mode == PRIVATE:
                path.chmod(mode)
        self.written = {name: digest for name, digest in self.written.items() if (self.path / name).exists()}
        return {name: self._outcomes.get(name, "unused") for name in sorted({*self.written, *self._outcomes})}


def write_file(path: Path, data: bytes, mode: int) -> None:
    """It is never seen half written, or with a wider mode."""
    _make_private_folder(path.parent)
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".", delete=False) as file:
        try:
            file.write(data)
            file.flush()
            os.fchmod(file.fileno(), mode)
            if mode == PRIVATE:  # the others can be made again
                os.fsync(file.fileno())
            os.replace(file.name, path)
        except OSError:
            os.unlink(file.name)
            raise


def _make_private_folder(path: Path) -> None:
    if not path.is_dir():
        _make_private_folder(path.parent)
        path.mkdir(0o700)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
