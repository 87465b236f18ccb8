"""The syntax of a config file, which is read twice: by Ryu for its options, and by us for the settings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.text.files import read_text

SECTION, DEFAULT = "quickcast", "default"
MAX_FILE_BYTES = 1_000_000
_HEADING = re.compile(r"\[([^\]]+)\]\s*([#;].*)?")
_ASSIGNMENT = re.compile(r"([^=:]+)[=:](.*)")
_NOT_A_TITLE = re.compile(r".*=|[\w-]+\s*:")
_VALUE = re.compile(r"""(?:"(.*?)"|'(.*?)'|“(.*?)”|(.*?))(\s[#;].*)?""")


@dataclass(frozen=True)
class Entry:
    line: int
    section: str  # as it is written, or "" above the first heading
    key: str = ""  # "" for the heading itself
    text: str = ""  # with any quotes and comment

    @property
    def name(self) -> str:
        return re.sub(r"[\s-]+", "_", self.key.lower())

    @property
    def value(self) -> str:
        match = _VALUE.fullmatch(self.text)
        return next(it for it in match.groups() if it is not None).strip() if match else self.text


def read_entries(path: Path) -> Iterator[Entry]:
    """Headings and assignments. Other text above the first heading is a title."""
    section, last, title_line = "", None, 0
    for number, written in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), start=1):
        line = written.strip()
        if last and line and written[0] in " \t" and _may_continue(last, line):
            last = replace(last, text=f"{last.text}\n{line}")
            continue
        if last:
            yield last
        last = None
        if not line or line[0] in "#;":
            continue
        if heading := _HEADING.fullmatch(line):
            section = heading[1].strip()
            yield Entry(number, section)
        elif line[0] == "[":
            raise InputError(f"{path}, line {number}: expected a heading like [{SECTION}], alone on its line")
        elif (assignment := _ASSIGNMENT.fullmatch(line)) and (section or _NOT_A_TITLE.match(line)):
            last = Entry(number, section, assignment[1].strip(), assignment[2].strip())
        elif section:
            raise InputError(f"{path}, line {number}: expected a line like `slot = 500ms`")
        else:
            title_line = title_line or number
    if last:
        yield last
    if title_line and not section:
        raise InputError(f"{path}, line {title_line}: expected a heading like [{SECTION}], and there is none")


def _may_continue(entry: Entry, line: str) -> bool:
    """Ryu takes any indented line as more of the value above, which only other apps have a use for."""
    if entry.section.lower() in ("", SECTION) or _HEADING.fullmatch(line):
        return False
    return entry.section.lower() != DEFAULT or not re.match(r"[#;]|[\w -]+(=|:\s)", line)


def lines_for_ryu(path: Path) -> list[str]:
    """The file without our settings, in the strict form that Ryu's reader needs."""
    lines = []
    for entry in read_entries(path):
        section = entry.section.lower()
        if section in ("", SECTION):
            continue
        if not entry.key:
            lines.append(f"[{'DEFAULT' if section == DEFAULT else entry.section}]")
        elif section == DEFAULT and "\n" not in entry.text:
            lines.append(f'{entry.name} = "{entry.value}"')
        else:
            lines += f"{entry.key} = {entry.text}".replace("\n", "\n ").split("\n")
    return lines
