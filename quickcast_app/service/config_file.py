"""A config file's entries, read by the framework's own parser. Ryu takes its options from them, and we our settings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from oslo_config import iniparser

from quickcast_app.errors import InputError
from quickcast_app.text.files import read_text

SECTION, DEFAULT = "quickcast", "default"
MAX_FILE_BYTES = 1_000_000
_HEADING = re.compile(r"(\[[^\]]+\])\s*([#;].*)?")
_COMMENT_OR_KEY = re.compile(r"[#;]|[\w -]+(=|:\s)")
_ASSIGNMENT_OR_BRACKET = re.compile(r".*=|[\w-]+\s*:|\[")
_VALUE = re.compile(r"""(?:"(.*?)"|'(.*?)'|“(.*?)”|(.*?))(\s[#;].*)?""")


@dataclass(frozen=True)
class Entry:
    line: int
    section: str  # as it is written, or "" above the first heading
    key: str = ""  # "" for the heading itself
    text: str = ""  # as the parser gives it: without quotes around the whole, but with any comment
    quoted: bool = False

    @property
    def name(self) -> str:
        return re.sub(r"[\s-]+", "_", self.key.lower())

    @property
    def value(self) -> str:
        """The text without its comment, and without the quotes that a comment hid from the parser."""
        if self.quoted or not (match := _VALUE.fullmatch(self.text)):
            return self.text.strip()
        return next(it for it in match.groups() if it is not None).strip()


def read_entries(path: Path) -> list[Entry]:
    """Headings and assignments, in their order."""
    parser = _Parser(read_text(path, MAX_FILE_BYTES))
    try:
        parser.parse(parser.tidy_lines())
    except iniparser.ParseError as error:
        # The parser's own message quotes the line, which may hold the token.
        if error.line.startswith("["):
            expected = f"a heading like [{SECTION}], alone on its line"
        else:
            expected = "a line like `slot = 500ms`, a heading, or a comment that begins with #"
        raise InputError(f"{path}, line {error.lineno}: expected {expected}") from None
    return parser.entries


class _Parser(iniparser.BaseParser):
    def __init__(self, text: str) -> None:
        self.entries: list[Entry] = []
        self._section = ""
        self._lines = [*text.split("\n"), ""]
        self._has_heading = any(_HEADING.fullmatch(line.strip()) for line in self._lines)

    def tidy_lines(self) -> Iterator[str]:
        """The parser takes an indented line as more of the value above, which only other apps have a use for."""
        for line in self._lines:
            bare, section = line.strip(), self._section.lower()
            follows_key = bool(self.lineno) and self._lines[self.lineno - 1].strip()[:1] not in "[#;"
            if heading := _HEADING.fullmatch(bare):
                yield heading[1]
            elif not section and self._has_heading and not _ASSIGNMENT_OR_BRACKET.match(bare):
                yield ""  # a title
            elif section in ("", SECTION) or (section == DEFAULT and _COMMENT_OR_KEY.match(bare)):
                yield bare
            else:
                yield line if follows_key else bare

    def new_section(self, section: str) -> None:
        self._section = section.strip()
        self.entries.append(Entry(self.lineno, self._section))

    def assignment(self, key: str, value: list[str]) -> None:
        line = self.lineno - len(value)  # this is called at the line after the value
        quoted = not self._lines[line - 1].rstrip().endswith(value[0])
        self.entries.append(Entry(line, self._section, key, "\n".join(value), quoted))
