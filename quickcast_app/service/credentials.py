"""The sites' credentials: a CSV file with the columns `site,credential`."""

import csv
import hmac
import io
from collections.abc import Mapping
from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.network.table import defuse, read_table, restore_text
from quickcast_app.network.topology import Topology
from quickcast_app.settings import parse_secret
from quickcast_app.text.files import read_text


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
        self._by_site: dict[str, str] = {}
        secrets: set[str] = set()
        for row in read_table(read_text(Path(path), 10**7), path, ["site", "credential"]) if path else ():
            site, credential = row.cells["site"], row.cells["credential"]
            if not (topology and site in topology.sites):
                site = restore_text(site)
            try:
                if topology:
                    topology.check_site(site)
                if site in self._by_site or credential in secrets:
                    raise InputError("each site needs one credential, which no other site has")
                secrets.add(self._by_site.setdefault(site, parse_secret(credential)))
            except InputError as error:
                raise InputError(f"{row.where}: {error}") from None

    @property
    def sites(self) -> list[str] | None:
        """Those that may have an agent, or None if any may."""
        return list(self._by_site) if self._required else None

    def check(self, site: str, credential: str) -> None:
        expected = self._by_site.get(site)
        if self._required and not (expected and hmac.compare_digest(expected.encode(), credential.encode())):
            raise InputError(
                f"it did not show the credential of {site[:80]!r}; give it with --credential-file"
            )
