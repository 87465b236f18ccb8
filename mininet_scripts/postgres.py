"""A private PostgreSQL server, for a lab with a standby and for the tests."""

import os
import pwd
import shutil
import signal
import subprocess
import time
from pathlib import Path
from typing import IO, Any

from quickcast_app.errors import QuickCastError

# Each controller of a lab dials one of its own, so that a firewall's rule can cut off just that one.
ADDRESSES = ("127.0.0.1", "127.0.0.2")
_START_TIMEOUT = 60.0


def programs() -> Path:
    """Debian keeps them out of PATH."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    if not (initdb := debian[-1] if debian else shutil.which("initdb")):
        raise QuickCastError("a standby needs PostgreSQL's server. Run: sudo apt-get install postgresql")
    return Path(initdb).resolve().parent


def url_of(port: int, password: str, host: str = ADDRESSES[0], database: str = "postgres") -> str:
    return f"postgresql://quickcast:{password}@{host}:{port}/{database}"


class Server:
    """`folder` is made. The server refuses to run as root, and then runs as nobody, who must be able to reach that.

    `launcher` is put before its command, as to enter a namespace. Its local socket is in `folder`.
    """

    def __init__(
        self, folder: Path, port: int, password: str, log: IO[bytes], launcher: tuple[str, ...] = ()
    ) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.url = url_of(port, password)
        self.local_url = f"postgresql://quickcast:{password}@/postgres?host={folder}&port={port}"
        self._folder, self._port, self._launcher = folder, port, launcher
        self._options: dict[str, Any] = {
            "stdin": subprocess.DEVNULL,
            "stdout": log,
            "stderr": log,
            "cwd": "/",
        }
        self._as_user: list[str] = []
        folder.mkdir(0o700)
        (folder / "password").write_text(password)
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            self._as_user = [
                "setpriv",
                f"--reuid={nobody.pw_uid}",
                f"--regid={nobody.pw_gid}",
                "--clear-groups",
            ]
            for path in (folder, folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        access = ["--username=quickcast", f"--pwfile={folder}/password", "--auth=scram-sha-256"]
        initdb = [str(programs() / "initdb"), *access, "--encoding=UTF8", "--no-locale", "--no-sync"]
        if subprocess.run(
            [*self._as_user, *initdb, f"{folder}/data"], check=False, **self._options
        ).returncode:
            raise QuickCastError("PostgreSQL's initdb failed; see its log")

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self) -> None:
        """Returns once it takes connections."""
        if self.running:
            return
        listening = ["-h", ",".join(ADDRESSES), "-p", str(self._port), "-k", str(self._folder)]
        # Its shared memory goes with its folder, even after SIGKILL.
        command = [
            str(programs() / "postgres"),
            "-D",
            f"{self._folder}/data",
            "-c",
            "dynamic_shared_memory_type=mmap",
        ]
        self.process = subprocess.Popen(
            [*self._launcher, *self._as_user, *command, *listening], **self._options
        )
        ready = [str(programs() / "pg_isready"), "-q", "-h", str(self._folder), "-p", str(self._port)]
        limit = time.monotonic() + _START_TIMEOUT
        while subprocess.run(ready, check=False).returncode:
            if not self.running or time.monotonic() > limit:
                raise QuickCastError("PostgreSQL did not start; see its log")
            time.sleep(0.05)

    def crash(self) -> None:
        """It saves nothing, and recovers from its log at the next start."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()
