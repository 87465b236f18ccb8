"""How long commands take from start to exit, beside Python doing nothing.

python benchmarks/startup.py
"""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

QUICKCAST = str(Path(sys.executable).with_name("quickcast"))
PLAN = ["plan", "--source", "dc1", "--to", "all"]


def seconds(command: list[str], status: int = 0, **environment: str) -> float:
    start = time.perf_counter()
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    taken = time.perf_counter() - start
    if done.returncode != status:
        sys.exit(f"{' '.join(command)} exited with {done.returncode}: {done.stderr}")
    return taken


def report(name: str, times: list[float]) -> None:
    print(f"{statistics.median(times):6.2f} s  {name}", flush=True)


def main() -> None:
    report("python -c pass", [seconds([sys.executable, "-c", "pass"]) for _ in range(11)])
    for arguments in (["--help"], ["simulate", "--help"], ["topology", "gscale"]):
        report(f"quickcast {' '.join(arguments)}", [seconds([QUICKCAST, *arguments]) for _ in range(11)])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours and never listening, so that the answer is an instant refusal
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        times = [seconds([QUICKCAST, "status"], status=1, QUICKCAST_URL=url) for _ in range(11)]
        report("quickcast status, up to a refused connection", times)
    with tempfile.TemporaryDirectory() as cache:
        report("quickcast plan, the first time", [seconds([QUICKCAST, *PLAN], NUMBA_CACHE_DIR=cache)])
        report(
            "quickcast plan, later", [seconds([QUICKCAST, *PLAN], NUMBA_CACHE_DIR=cache) for _ in range(5)]
        )


if __name__ == "__main__":
    main()
