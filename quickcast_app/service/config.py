"""Gathers the settings: the `[quickcast]` section of each config file, then `QUICKCAST_*` variables."""

import difflib
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from quickcast_app.database_url import is_url, parse_database
from quickcast_app.errors import InputError, unknown
from quickcast_app.network.load import BUILT_IN
from quickcast_app.service.config_file import DEFAULT, SECTION, Entry, read_entries
from quickcast_app.settings import PARSERS, PATHS, Settings, parse_settings
from quickcast_app.text.numbers import decimal_point
from quickcast_app.variables import mistyped_variables, variable_for

_WITH_DECIMAL_COMMA = re.compile(r"[0-9]+,[0-9]+ ?[A-Za-z/%]{0,6}")


log = logging.getLogger("quickcast")


def load_settings(
    config_files: Iterable[str], environment: Mapping[str, str], framework_options: Collection[str] = ()
) -> Settings:
    """`framework_options` are the keys that Ryu and its other apps take under [DEFAULT]."""
    for warning in mistyped_variables(environment):
        log.warning("%s", warning)
    texts: dict[str, tuple[str, str]] = {}
    for path in map(Path, config_files):
        texts |= dict(_read_section(path, framework_options))
    for name in PARSERS.keys() - {"version"}:
        if text := environment.get(variable_for(name), "").strip():
            texts[name] = (text, variable_for(name))
    return parse_settings(texts)


def _read_section(path: Path, framework_options: Collection[str]) -> Iterator[tuple[str, tuple[str, str]]]:
    """The framework would ignore a mistyped key, so every entry is checked here."""
    seen = set()
    for entry in read_entries(path):
        where = f"{path}, line {entry.line}"
        try:
            if entry.section.lower() != SECTION:
                _check_outside(entry, framework_options)
            elif entry.name in seen:
                raise InputError(f"{entry.name} is set twice")
            elif entry.name in framework_options and entry.name not in PARSERS:
                raise InputError(f"{entry.name} is Ryu's option, and belongs under the heading [DEFAULT]")
            elif entry.key:
                seen.add(entry.name)
                yield entry.name, (_text(entry, path.parent), where)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def _check_outside(entry: Entry, framework_options: Collection[str]) -> None:
    """Other apps have sections and options too, so only a near miss is an error."""
    section, name = entry.section.lower(), entry.name
    if not entry.key:
        if section != DEFAULT and difflib.get_close_matches(section[:60], [SECTION, DEFAULT], cutoff=0.85):
            raise unknown("section", section, [SECTION, "DEFAULT"])
    elif section in ("", DEFAULT) and name not in framework_options:
        if name in PARSERS and name != "version":
            raise InputError(f"{name} belongs under the heading [{SECTION}]")
        if difflib.get_close_matches(name[:60], framework_options, cutoff=0.85):
            raise unknown("option", name, framework_options)
        # Without the framework's list, its ctl_cert would pass for a mistyped tls_cert.
        if (
            framework_options
            and name not in PARSERS
            and difflib.get_close_matches(name[:60], PARSERS, cutoff=0.85)
        ):
            raise InputError(f"{unknown('option', name, PARSERS)} That belongs under the heading [{SECTION}]")
    elif SECTION in section and name in PARSERS:
        raise InputError(f"{name} belongs under the heading [{SECTION}], not [{entry.section[:60]}]")
    if not section:
        raise InputError(f"{name[:60]} needs a heading above it, such as [DEFAULT] or [{SECTION}]")


def _text(entry: Entry, folder: Path) -> str:
    text = entry.value
    if not text:
        raise InputError(f"{entry.name[:60]} has no value; give it one, or remove the line")
    if entry.name in ("token", "notify_secret"):
        if entry.text.startswith("“"):  # straight quotes are the file's syntax, but these would be a repair
            raise InputError(f"the {entry.name} is in curly quotes; write it with none")
        return text
    if entry.name == "database" and is_url(parse_database(text)):
        return text
    if entry.name not in PATHS or (entry.name == "topology" and text.lower() in BUILT_IN):
        return decimal_point(text) if _WITH_DECIMAL_COMMA.fullmatch(text) else text
    # What looks like a comment may be part of the name of a file or a folder.
    whole = folder / entry.text
    in_folder = "/" in entry.text.removeprefix(text) and os.path.isdir(whole.parent)
    if not entry.quoted and (os.path.exists(whole) or in_folder):
        return str(whole)
    return str(folder / os.path.expanduser(text))
