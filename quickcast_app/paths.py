"""The rule for paths in a transfer, which the controller and both ends each apply."""

import re

from quickcast_app.errors import InputError

STATE_FOLDER = b".quickcast"  # in an agent's root: partial copies and cached hashes


def show(path: bytes) -> str:
    """A path of any bytes as quoted, printable text."""
    try:
        return repr(path.decode())
    except UnicodeDecodeError:
        return repr(path)[1:]


def split_path(path: bytes) -> list[bytes]:
    """The names in a path that is relative to an agent's root. Raises InputError if it could lead out."""
    names = [name for name in path.split(b"/") if name not in (b"", b".")]
    if path.startswith(b"/"):
        problem = "is absolute; give it relative to the agent's root"
    elif b".." in names:
        problem = "has '..', which could lead outside the agent's root"
    elif not names:
        problem = "names no file or folder inside the agent's root"
    elif names[0] == STATE_FOLDER:
        problem = "is in the folder that the agent keeps for itself"
    elif b"\0" in path:
        problem = "has a NUL character"
    elif len(path) > 4096 or any(len(name) > 255 for name in names):
        problem = "is too long: the limits are 255 bytes a name and 4096 in all"
    else:
        return names
    raise InputError(f"path {show(path[:300])} {problem}")


def file_name(name: str) -> str:
    """`name` itself, unless no file could have it."""
    return re.sub(r"[%/]|^\.(?=\.?$)", lambda match: f"%{ord(match[0]):02X}", name)
