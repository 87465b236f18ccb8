"""A TLS copy over TCP with Debian's socat, followed by a flush. It checks no hash."""

import os
import subprocess
import time

from testbed import sh

BLOCKS = (1 << 16, 1 << 20)  # for its -b; the default is far slower
_CIPHER = "verify=0,openssl-min-proto-version=TLS1.3"  # which takes AES-256-GCM, as QuickCast does


def copy(testbed, name, block):
    """The seconds until the copy is on disk, and the processor seconds of each end."""
    sender, (receiver,), keys = testbed.sender, testbed.receivers, testbed.folder / "socat.pem"
    if not keys.exists():
        curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
        sh("openssl", "req", "-x509", *curve, "-nodes", "-subj", "/CN=peer", "-keyout", keys, "-out", keys)
    socat, target = ["socat", "-u", f"-b{block}"], receiver.root / name
    listen = [f"OPENSSL-LISTEN:4433,reuseaddr,cert={keys},{_CIPHER}", f"CREATE:{target}"]
    server = subprocess.Popen([*receiver.enter, "sh", "-c", '"$@" && sync "$0"', target, *socat, *listen])
    while ":4433 " not in receiver.run("ss", "-Hltn"):
        time.sleep(0.02)
    began, to = time.monotonic(), f"OPENSSL:{receiver.address}:4433,{_CIPHER}"
    client = subprocess.Popen(
        [*sender.enter, *socat, f"OPEN:{sender.root / name}", to], stderr=subprocess.DEVNULL
    )
    used = [os.wait4(process.pid, 0)[2] for process in (client, server)]
    client.returncode = server.returncode = 0  # a failure shows when the copy is compared
    return time.monotonic() - began, [each.ru_utime + each.ru_stime for each in used]
