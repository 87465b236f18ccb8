"""Runs the lab's tools. Mininet's own `cmd` discards their exit status."""

import subprocess

from quickcast_app.errors import QuickCastError


def run(*command: str, script: str | None = None) -> str:
    done = subprocess.run(command, input=script or "", capture_output=True, text=True, check=False)
    if done.returncode:
        raise QuickCastError(f"`{' '.join(command)[:200]}` failed: {done.stderr.strip() or done.returncode}")
    return done.stdout
