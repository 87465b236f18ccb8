"""The command that starts the controller."""

import importlib.util
import shutil
import sys
import sysconfig

from quickcast_app.errors import InputError

APP = "quickcast_app.app"
FRAMEWORKS = ("ryu", "os-ken")


def manager_command(framework: str | None) -> list[str]:
    """With no `framework`, Ryu where it is installed. Options go after this, and then APP."""
    has_ryu = importlib.util.find_spec("ryu") is not None
    if framework == "ryu" and not has_ryu:
        raise InputError("Ryu is not installed in this environment. Use `./run setup`, or --framework os-ken")
    if framework == "os-ken" or not has_ryu:
        return [sys.executable, "-m", "quickcast_app.service.osken_manager"]
    script = shutil.which("ryu-manager", path=sysconfig.get_path("scripts"))
    return [script] if script else [sys.executable, "-m", "ryu.cmd.manager"]
