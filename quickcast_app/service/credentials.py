"""The sites' credentials: a CSV file with the columns `site,credential`."""

import csv
import hmac
import io
from collections.abc import Iterator, Mapping
from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.network.fields import parse_name
from quickcast_app.network.topology import Topology
from quickcast_app.settings import parse_secret
from quickcast_app.text.document import Document
from quickcast_app.text.files import read_secrets
from quickcast_app.text.table import FOR_PEOPLE, defuse, restore_text

_COLUMNS = ("site", "credential")
_MAX_FILE_BYTES = 10_000_000


def format_credentials(by_site: Mapping[str, str]) -> str:
    table = io.StringIO()
    # In quotes, or a site that starts with "# " would be a comment.
    rows = csv.writer(table, quoting=csv.QUOTE_ALL, lineterminator="\n")
    rows.writerows((defuse(site), credential) for site, credential in by_site.items())
    return f"site,credential\n{table.getvalue()}"


class Credentials:
    """With no file, any agent may claim any site. A site that the file leaves out can have no agent."""

    def __init__(self, path: str | None, topology: Topology | None) -> None:
        self._required = path is not None
        self.by_site: dict[str, str] = {}
        secrets: set[str] = set()
        if path is None:
            return
        document = Document(Path(path))
        for line, site, credential in _rows(document):
            if not (topology and site in topology.hosts):
                site = restore_text(site)
            with document.at(line):
                if site != (name := parse_name(site)):
                    raise InputError(
                        f"the site {site[:80]!a} has a space or an accent out of place; write {name}"
                    )
                if topology:
                    topology.check_host(site)
                if site in self.by_site or credential in secrets:
                    raise InputError("each site needs one credential, which no other site has")
                try:
                    self.by_site[site] = parse_secret(credential)
                except InputError as error:
                    raise InputError(f"the credential of {site[:80]!r}: {error}") from None
            secrets.add(credential)

    @property
    def sites(self) -> list[str] | None:
        """Those that may have an agent, or None if any may."""
        return list(self.by_site) if self._required else None

    def check(self, site: str, credential: str) -> None:
        expected = self.by_site.get(site)
        if self._required and not (expected and hmac.compare_digest(expected.encode(), credential.encode())):
            raise InputError(
                f"it did not show the credential of {site[:80]!r}; give it with --credential-file"
            )


def _rows(document: Document) -> Iterator[tuple[int, str, str]]:
    """Each row's line, site and credential. Unlike other tables this is plain CSV, and no cell is tidied."""
    text = read_secrets(document.path, _MAX_FILE_BYTES)
    reader = csv.reader(io.StringIO(text, newline=""), strict=True)
    try:
        rows = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error as error:
        raise document.error(reader.line_num, f"not valid CSV: {error}") from None
    line, header = rows[0] if rows else (1, [])
    if sorted(name for name in header if name not in FOR_PEOPLE) != sorted(_COLUMNS):
        raise document.error(line, f"expected exactly the header {','.join(_COLUMNS)}")
    site, credential = map(header.index, _COLUMNS)
    for line, row in rows[1:]:
        if len(row) != len(header):
            raise document.error(line, f"expected {len(header)} cells, as in the header, not {len(row)}")
        yield line, row[site], row[credential]
