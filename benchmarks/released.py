"""The first release, taken from git, as a peer."""

import subprocess
from pathlib import Path

COMMIT = "a6e2410"


def unpack_release(folder):
    """Returns what PYTHONPATH must be for `python -P -m quickcast_app` to run it."""
    (target := Path(folder, COMMIT)).mkdir()
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "-xC", target], input=archive, check=True)
    for name in ("mininet_scripts", "topologies"):
        (target / name).rename(target / "quickcast_app" / name)
    return target
