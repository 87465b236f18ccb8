"""A throwaway machine: its own network, processes, /tmp, /run, home folder and copy of /etc. It needs root.

Commands that sweep or change a whole machine, as `mn` and `useradd` do, reach nothing outside it. They run as
root, and `sudo` there does nothing but run them.
"""

import contextlib
import ctypes
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from tests.support import BIN, PROJECT, wait_for

CLONE_NEWNET = 0x40000000

# The arguments are the folders that stay in sight, although they may lie in /tmp or the home folder.
_FIRST_PROCESS = """
read -r pid _ </proc/self/stat
mount -t proc proc /proc
mount -t sysfs sysfs /sys
for settings in /proc/sys/fs /proc/sys/kernel; do mount -o bind,ro $settings $settings; done
mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p /run/etc/changes /run/etc/work /run/openvswitch
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc/changes,workdir=/run/etc/work overlay /etc
for kept; do mkdir -p "/run/kept$kept"; mount --bind "$kept" "/run/kept$kept"; done
for covered in /var/lib /var/log /var/cache /srv /usr/local/bin "$HOME"; do
    mount -t tmpfs -o mode=755 tmpfs "$covered"
done
mount -t tmpfs tmpfs /tmp
for kept; do mkdir -p "$kept"; mount --bind "/run/kept$kept" "$kept"; done
mkdir /var/lib/openvswitch /var/log/openvswitch
printf '#!/bin/sh\\nexec "$@"\\n' >/usr/local/bin/sudo
chmod +x /usr/local/bin/sudo
ip link set lo up
echo "$pid"
read -r _
"""
_START_OPEN_VSWITCH = """
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile --detach --log-file
ovs-vsctl --no-wait init
ovs-vswitchd --disable-system --pidfile --detach --log-file
"""


@contextlib.contextmanager
def machine(folder, *more_folders):
    """`folder` is its working folder, and like `more_folders` is the same inside and out."""
    folder.chmod(0o755)
    kept = sorted({*map(str, (PROJECT, sys.prefix, sys.base_prefix, folder, *more_folders))})
    unshare = ["unshare", "--net", "--pid", "--mount", "--fork", "--kill-child"]
    with subprocess.Popen(
        [*unshare, "bash", "-ec", _FIRST_PROCESS, "bash", *kept],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=_environment(),
    ) as first:
        yield Machine(int(first.stdout.readline()), folder)


def _environment():
    path = f"{BIN}:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    return {"PATH": path, "HOME": str(Path.home()), "LANG": "C.UTF-8"}


class Machine:
    def __init__(self, pid, folder):
        self.pid, self.folder = pid, folder
        self.environment = _environment()

    def path(self, inside):
        """Where the test finds one of the machine's own files."""
        return Path(f"/proc/{self.pid}/root{inside}")

    def command(self, script):
        """`script` is shell text, or a list of words."""
        text = script if isinstance(script, str) else shlex.join(map(str, script))
        enter = ["nsenter", f"--target={self.pid}", "--net", "--pid", "--mount"]
        return [*enter, "env", f"--chdir={self.folder}", "bash", "-eo", "pipefail", "-c", text]

    def run(self, script, status=0, **options):
        """Returns the finished process. With no `status`, any will do."""
        done = subprocess.run(
            self.command(script), capture_output=True, text=True, env=self.environment, **options
        )
        said = f"{script}\n{done.stdout}{done.stderr}"
        assert "Traceback" not in done.stderr and status in (None, done.returncode), said
        return done

    def json(self, script, status=0):
        return json.loads(self.run(script, status).stdout)

    def spawn(self, script, log, **options):
        """Runs until `stop`, or until the machine goes. `log` is a file name in its folder."""
        with (self.folder / log).open("ab") as file:
            options = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file} | options
            return subprocess.Popen(self.command(script), env=self.environment, **options)

    @staticmethod
    def stop(process):
        inside = ["ps", "--format=pid=", f"--ppid={process.pid}"]  # `process` itself is only nsenter
        os.kill(int(wait_for(lambda: subprocess.run(inside, capture_output=True).stdout)), signal.SIGKILL)
        process.wait()

    def start_open_vswitch(self):
        self.run(_START_OPEN_VSWITCH)

    @contextlib.contextmanager
    def visited(self):
        """Meanwhile this thread, and what it starts, is on the machine's network."""
        setns = ctypes.CDLL(None).setns
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{self.pid}/ns/net") as there:
            assert setns(there.fileno(), CLONE_NEWNET) == 0
            try:
                yield self
            finally:
                assert setns(home.fileno(), CLONE_NEWNET) == 0


def documented(page, heading):
    """The code blocks under one heading of a page in docs/."""
    text = (PROJECT / "docs" / page).read_text()
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", text, re.M | re.S)[1]
    return re.findall(r"^```\w+\n(.*?)^```", section, re.M | re.S)
