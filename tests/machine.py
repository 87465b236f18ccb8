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
import tempfile
from pathlib import Path

from tests.support import BIN, PROJECT, wait_for

CLONE_NEWNET = 0x40000000

# The arguments are the folders that stay in sight, although they may lie in /tmp or the home folder.
_FIRST_PROCESS = """
read -r pid _ </proc/self/stat
mount -t proc proc /proc
mount -t sysfs sysfs /sys
for settings in /proc/sys/{fs,kernel,vm}; do mount -o bind,ro $settings $settings; done
mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p /run/etc/changes /run/etc/work /run/openvswitch
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc/changes,workdir=/run/etc/work overlay /etc
for kept; do mkdir -p "/run/kept$kept"; mount --bind "$kept" "/run/kept$kept"; done
for covered in /var/lib /var/log /var/cache /var/tmp /opt /srv /usr/local/bin "$HOME"; do
    mount -t tmpfs -o mode=755 tmpfs "$covered"
done
mount -t tmpfs tmpfs /tmp
for kept; do mkdir -p "$kept"; mount --bind "/run/kept$kept" "$kept"; done
mkdir /var/lib/openvswitch /var/log/openvswitch
printf '#!/bin/sh\\nexec "$@"\\n' >/usr/local/bin/sudo
chmod +x /usr/local/bin/sudo
ip link set lo up
"""
_WAIT = """
echo "$pid"
read -r _
"""
# systemd sees none of the real machine's devices, cgroups or units, so it starts only its journal.
_BOOT = """
mkdir /run/dev /run/units
mount -t tmpfs -o mode=755 tmpfs /run/dev
cp -a /dev/{null,zero,full,random,urandom,tty,ptmx} /run/dev/
mkdir /run/dev/{shm,pts}
touch /run/dev/console
mount --bind /run/dev /dev
mount -t tmpfs -o mode=755 tmpfs /etc/systemd/system
mount -o remount,bind,ro /sys
cp /lib/systemd/system/systemd-journald.{service,socket} /run/units/
for target in sysinit basic timers network-online multi-user; do
    printf '[Unit]\\nDefaultDependencies=no\\nWants=systemd-journald.service\\n' >/run/units/$target.target
done
: >/etc/machine-id
export container=test SYSTEMD_UNIT_PATH=/etc/systemd/system:/run/units SYSTEMD_GENERATOR_PATH=/run/none
echo "$pid"
exec unshare --cgroup sh -ec 'mount -t cgroup2 cgroup2 /sys/fs/cgroup
    exec setpriv --bounding-set=-sys_module,-sys_time,-sys_boot /lib/systemd/systemd --unit=multi-user.target'
"""
_START_OPEN_VSWITCH = """
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile --detach --log-file
ovs-vsctl --no-wait init
ovs-vswitchd --disable-system --pidfile --detach --log-file
"""


@contextlib.contextmanager
def machine(folder, *more_folders, systemd=False):
    """`folder` is its working folder, and like `more_folders` is the same inside and out."""
    folder.chmod(0o755)
    kept = sorted({*map(str, (PROJECT, sys.prefix, sys.base_prefix, folder, *more_folders))})
    unshare = ["unshare", "--net", "--pid", "--mount", "--uts", "--ipc", "--fork", "--kill-child"]
    with contextlib.ExitStack() as stack:
        script = _FIRST_PROCESS + _WAIT
        if systemd:
            members = stack.enter_context(_own_cgroup()) / "cgroup.procs"
            script = f"echo 0 >{shlex.quote(str(members))}\n{_FIRST_PROCESS}{_BOOT}"
        first = subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", *unshare, "bash", "-ec", script, "bash", *kept],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_environment(),
        )
        box = Machine(int(stack.enter_context(first).stdout.readline()), folder)
        if systemd:
            stack.callback(first.kill)
            stack.callback(box.run, "journalctl --no-pager >journal.log")
            wait_for(lambda: box.run("systemctl is-active multi-user.target", status=None).returncode == 0)
        yield box


@contextlib.contextmanager
def _own_cgroup():
    top = re.search(r"^\S+ (\S+) cgroup2 ", Path("/proc/mounts").read_text(), re.M)[1]
    ours = re.search(r"^0::(.*)", Path("/proc/self/cgroup").read_text(), re.M)[1]
    cgroup = Path(tempfile.mkdtemp(prefix="quickcast-test-", dir=top + ours))
    try:
        cgroup.chmod(0o755)
        yield cgroup
    finally:
        wait_for(lambda: "populated 0" in (cgroup / "cgroup.events").read_text())
        for each, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(each)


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
        enter = ["nsenter", f"--target={self.pid}", "--net", "--pid", "--mount", "--uts", "--ipc"]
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
