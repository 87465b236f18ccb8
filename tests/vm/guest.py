"""Boots Debian's kernel in qemu, with this machine's files under a throwaway overlay and no network."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

_MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay"]
_INIT = """#!/busybox sh
/busybox mkdir -p /bin /host /scratch /new /dev
/busybox --install -s /bin
set -e
for module in {modules}; do insmod "/$module"; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /scratch
mkdir /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host,upperdir=/scratch/upper,workdir=/scratch/work overlay /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs devtmpfs /new/dev
mount -t tmpfs tmpfs /new/run
mkdir -p /new/dev/pts /new/dev/shm /new/lib/modules
mount -t devpts devpts /new/dev/pts
mount -t tmpfs tmpfs /new/dev/shm
mount --bind /host{unpacked}/lib/modules /new/lib/modules
cp /job /busybox /new/run/
exec switch_root /new /bin/sh /run/job
"""
_JOB = """
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8 TERM=dumb
ip link set lo up
cd {folder} && {command}
echo "The job ended with status $?"
/run/busybox poweroff -f
"""


def _run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, **options).stdout


def _unpack_packages(folder):
    """The kernel is only unpacked: installing it would change how this machine boots."""
    _run("apt-get", "update", "-qq")
    if not (shutil.which("qemu-system-x86_64") and shutil.which("depmod")):
        install = ["apt-get", "install", "-y", "-qq", "--no-install-recommends", "qemu-system-x86", "kmod"]
        _run(*install, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"})
    kernel = re.search(
        r"Depends: (linux-image-\S+)", _run("apt-cache", "depends", "linux-image-amd64", text=True)
    )
    _run("apt-get", "download", "-qq", kernel[1], "busybox-static", cwd=folder)
    for package in folder.glob("*.deb"):
        _run("dpkg-deb", "--extract", package, folder / "unpacked")
        package.unlink()


class Guest:
    def __init__(self, cache):
        """`cache` keeps the unpacked packages for the next run."""
        self._unpacked = cache / "unpacked"
        if not list(self._unpacked.glob("lib/modules/*/modules.dep")):
            cache.mkdir(parents=True, exist_ok=True)
            _unpack_packages(cache)
            if not (self._unpacked / "lib").exists():  # from Debian 13, everything is under /usr
                (self._unpacked / "lib").symlink_to("usr/lib")
            _run("depmod", "-b", self._unpacked, self.version)

    @property
    def version(self):
        return max(path.name for path in (self._unpacked / "lib/modules").iterdir())

    def run(self, command, folder, scratch):
        """Returns what the command printed, and whether it succeeded. The console is also in `scratch`."""
        job = _JOB.format(folder=shlex.quote(str(folder)), command=shlex.join(map(str, command)))
        # Time follows the count of instructions, so timeouts in the guest hold however slow the emulation is.
        machine = "-accel tcg -icount shift=0 -cpu Westmere -smp 1 -m 2048 -nic none -display none -no-reboot"
        boot = [
            "-kernel",
            self._unpacked / f"boot/vmlinuz-{self.version}",
            "-append",
            "console=ttyS0 quiet panic=-1",
        ]
        files = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
        devices = ["-virtfs", files, "-serial", f"file:{scratch / 'console'}"]
        _run(
            "qemu-system-x86_64", *machine.split(), *boot, "-initrd", self._initramfs(job, scratch), *devices
        )
        console = (scratch / "console").read_text(errors="replace")
        return console, "The job ended with status 0" in console

    def _initramfs(self, job, scratch):
        (root := scratch / "initramfs").mkdir()
        shutil.copy(next(self._unpacked.glob("**/bin/busybox")), root)
        needed = _run(
            "modprobe", "-a", "--show-depends", "-d", self._unpacked, "-S", self.version, *_MODULES, text=True
        )
        modules = list(dict.fromkeys(map(Path, re.findall(r"^insmod (\S+)", needed, re.MULTILINE))))
        for module in modules:
            shutil.copy(module, root)
        (root / "job").write_text(job)
        names = " ".join(module.name for module in modules)
        (root / "init").write_text(_INIT.format(modules=names, unpacked=shlex.quote(str(self._unpacked))))
        (root / "init").chmod(0o755)
        listing = "\n".join(os.listdir(root)).encode()
        archive = scratch / "initramfs.cpio"
        archive.write_bytes(_run(root / "busybox", "cpio", "-o", "-H", "newc", input=listing, cwd=root))
        return archive
