"""Imports the code of a user's scheme."""

import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterable
from functools import reduce
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from quickcast_app.errors import InputError, unknown

ENTRY_POINT_GROUP = "quickcast.schemes"


def find_object(name: str, built_in: Iterable[str]) -> object:
    """What an entry point, `module:object` or `file.py:object` names."""
    module, colon, attribute = name.rpartition(":")
    if not colon:
        registered = entry_points(group=ENTRY_POINT_GROUP)
        if name.endswith(".py"):
            raise InputError(f"name the class in the file too, as in {name}:MyScheme")
        if name not in registered.names:
            raise unknown("scheme", name, [*built_in, *sorted(registered.names)])
        module, attribute = registered[name].module, registered[name].attr or ""
    try:
        return reduce(getattr, attribute.split("."), _import(module))
    except Exception as error:
        raise InputError(f"cannot load scheme {name!r}: {describe_exception(error)}") from error


def describe_exception(error: BaseException) -> str:
    """The exception in one line, with the last line of the user's code that it passed through."""
    package = str(Path(__file__).parents[1])
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith((package + os.sep, "<", os.path.dirname(os.__file__))) and (
            f"{os.sep}numpy{os.sep}" not in frame.filename
        ):
            return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
    return f"{type(error).__name__}: {error}"


def _import(module: str) -> ModuleType:
    if not module.endswith(".py"):
        # A console script does not search the current folder. It goes last, so that it shadows nothing.
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        return importlib.import_module(module)
    spec = importlib.util.spec_from_file_location(f"quickcast_scheme_{Path(module).stem}", module)
    assert spec and spec.loader  # there is always a loader for a .py file
    loaded = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded
