"""Debian's rsync as a daemon at the source, so that it pays for no ssh. Each receiver pulls from it."""

import contextlib
import subprocess
import tempfile
import time


@contextlib.contextmanager
def rsync_daemon(enter, address, root):
    """`enter` starts a command on the source's host. Gives the address of `root`."""
    with tempfile.NamedTemporaryFile("w") as config:
        config.write(f"use chroot = no\nuid = 0\ngid = 0\nreverse lookup = no\n[root]\npath = {root}\n")
        config.flush()
        line = [*enter, "rsync", "--daemon", "--no-detach", f"--config={config.name}", "--log-file=/dev/null"]
        with subprocess.Popen(line, stdin=subprocess.DEVNULL) as daemon:
            try:
                while ":873 " not in subprocess.check_output([*enter, "ss", "-Hltn"], text=True):
                    time.sleep(0.05)
                yield f"rsync://{address}/root"
            finally:
                daemon.kill()


def pull(enter, source, target, flags):
    return subprocess.Popen([*enter, "rsync", "-a", *flags, source, str(target)], stdin=subprocess.DEVNULL)


def check_same(source, copy):
    if subprocess.run(["diff", "-rq", "--no-dereference", source, copy], check=False).returncode:
        raise SystemExit(f"{copy} is wrong")
