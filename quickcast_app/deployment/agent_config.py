"""An agent's config file: the options of `quickcast agent`, in TOML."""

import json
import tomllib
from pathlib import Path

from quickcast_app.errors import InputError, unknown
from quickcast_app.text.files import read_text

VERSION = 1
_PATHS = ("root", "credential_file", "ca")
_FOR_DOCTOR = ("host_address", "mtu")
KEYS = (
    *("version", "site", "controller", "controller_netns", *_PATHS),
    *("max_send_rate", "max_receive_rate", "keep_partial", "workers", "relay", *_FOR_DOCTOR),
)


def read_agent_config(path: Path) -> dict[str, str]:
    """Each value as the text of an option. A path in the file is relative to the file."""
    text = read_text(path, 100_000)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path}: {error}. Write lines like: site = "oslo"') from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is too long or too deeply nested") from None
    if str(document.pop("version", VERSION)) != str(VERSION):
        raise InputError(f"{path}: this release reads only version {VERSION} of an agent's config")
    options = {}
    for key, value in document.items():
        if key not in KEYS:
            raise InputError(f"{path}: {unknown('key', key, KEYS)}")
        # A site called 1.10 or 0x10 would not survive as a number.
        if type(value) not in (
            (str,) if key == "site" else (str, bool) if key == "relay" else (str, int, float)
        ) or "\0" in str(value):
            raise InputError(f"{path}: {key} must be text in quotes")
        # An empty root would be this file's folder, which holds the credential.
        if not str(value).strip():
            raise InputError(f"{path}: {key} is empty")
        options[key] = str(path.parent / str(value)) if key in _PATHS else str(value)
    return options


def format_agent_config(options: dict[str, str | int]) -> str:
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in options.items()]
    return f"# The options of `quickcast agent`.\nversion = {VERSION}\n{''.join(lines)}"
