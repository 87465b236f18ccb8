"""What a check reports, and how it looks at the machine."""

import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

_MOST_NAMED = 10


@dataclass(frozen=True)
class Finding:
    """A problem stops transfers or exposes a secret. A warning may. `command` is the fix as one shell line."""

    check: str
    status: Literal["ok", "warning", "problem"]
    message: str
    fix: str | None = None
    command: str | None = None


def ok(check: str, message: str) -> Finding:
    return Finding(check, "ok", message)


def warning(check: str, message: str, fix: str, command: str | None = None) -> Finding:
    return Finding(check, "warning", message, fix, command)


def problem(check: str, message: str, fix: str, command: str | None = None) -> Finding:
    return Finding(check, "problem", message, fix, command)


def listed(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest


def ask(*command: str, **options: Any) -> subprocess.CompletedProcess[str]:
    """A program that is missing or stuck has failed like any other."""
    environment = os.environ | {
        "PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin",
        "LC_ALL": "C",
    }
    try:
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=60, env=environment, **options
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 127, "", str(error))


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]
