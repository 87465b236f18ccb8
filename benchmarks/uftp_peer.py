"""UFTP on the same testbed, with encryption on and every setting that makes it faster."""

import contextlib
import subprocess
import time
from pathlib import Path

BUFFER = 100 << 20
# The largest block whose encrypted datagram fits an MTU of 1,500.
BLOCK = 1420
TIMERS = ("0.01:0.01:1", "0.05:0.05:1")


class Uftp(contextlib.ExitStack):
    def __init__(self, testbed):
        super().__init__()
        self._testbed = testbed
        self._ids = [f"0x{number:08x}" for number in range(2, len(testbed.hosts) + 1)]
        for host, identity in zip(testbed.receivers, self._ids, strict=True):
            options = [
                "-d",
                "-E",
                "-x",
                0,
                "-I",
                "eth0",
                "-U",
                identity,
                "-K",
                "ec:prime256v1",
                "-D",
                host.root,
            ]
            self.enter_context(host.running("uftpd", *options, "-B", BUFFER, "-c", 1 << 20))
        for host in testbed.receivers:
            while "010404E6" not in Path(f"/proc/{host.pid}/net/igmp").read_text():  # it has joined 230.4.4.1
                time.sleep(0.05)

    def copy(self, name, rate, round_trip):
        """The seconds until the sender knows that every copy is whole, or None if it gave up on one.

        `rate` is in bit/s, or None for no limit. `round_trip` is UFTP's -r, which sets all of its timers.
        """
        sender = self._testbed.sender
        crypto = ["-Y", "aes128-gcm", "-h", "sha256", "-e", "ecdh_ecdsa", "-K", "prime256v1"]
        tuning = [
            "-R",
            round(rate / 1000) if rate else -1,
            "-b",
            BLOCK,
            "-B",
            BUFFER,
            "-r",
            round_trip,
            "-s",
            50,
        ]
        # Naming the receivers ends the announcement as soon as they have all answered.
        line = [*sender.enter, "uftp", "-I", "eth0", "-H", ",".join(self._ids), "-x", 0, "-S", "@LOG"]
        began, took, results = time.monotonic(), None, 0
        command = list(map(str, [*line, *crypto, *tuning, sender.root / name]))
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process:
            for status in process.stdout:
                results += status.startswith("RESULT;") and ";copy;" in status
                if results == len(self._ids) and took is None:
                    took = time.monotonic() - began  # its closing handshake is not counted
        return took
