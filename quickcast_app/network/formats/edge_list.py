"""CSV with the columns `source,target` and optionally a link's other fields, one full-duplex link a row."""

import csv
import io

from quickcast_app.network.draft import Draft
from quickcast_app.network.fields import LINK_FIELDS, field_text, given_fields, parse_name
from quickcast_app.network.topology import Topology
from quickcast_app.text.table import defuse, read_table, restore_text

_ENDS = ["source", "target"]
_SYNONYMS = {
    **dict.fromkeys(["from", "src", "site_a", "node_a", "site1", "node1"], "source"),
    **dict.fromkeys(["to", "dst", "dest", "destination", "site_b", "node_b", "site2", "node2"], "target"),
    **dict.fromkeys(["bandwidth", "speed"], "capacity"),
    **dict.fromkeys(["latency", "one_way_delay"], "delay"),
}


def read(text: str, draft: Draft) -> None:
    hashed, lone = [], []
    for row in read_table(text, str(draft.path), _ENDS, list(LINK_FIELDS), _SYNONYMS, times=True):
        texts = {column: row.number(column) for column in LINK_FIELDS if row.cells[column]}
        ends = _ENDS if texts or row.cells["target"] else ["source"]
        for end in ends:
            if not row.cells[end]:
                raise draft.error(row.line, f"the {end} is empty")
        with draft.at(row.line):
            sites = [parse_name(restore_text(row.cells[end])) for end in ends]
        fields = {column: draft.field(row.line, column, text) for column, text in texts.items()}
        hashed += [site for site in sites if site.startswith("#")]
        if len(sites) == 2:
            draft.add_link(row.line, *sites, **fields)
        elif sites[0] not in draft.sites:
            draft.add_site(row.line, sites[0])
            lone += sites
    if lone:
        others = f", and so are {len(lone) - 1} more" if len(lone) > 1 else ""
        draft.notes.append(
            f"{lone[0]!r} is listed with no target{others}; such a row adds a site and no link"
        )
    if hashed:
        draft.notes.append(f"{hashed[0]!r} is taken as a site; a comment begins with # and a space")


def write(topology: Topology) -> str:
    rows = [
        {"source": defuse(link.source), "target": defuse(link.target)}
        | {name: field_text(name, value) for name, value in given_fields(link).items()}
        for link in topology.links
    ]
    rows += [{"source": defuse(site)} for site in topology.sites if not topology.neighbours[site]]
    columns = [*_ENDS, *(name for name in LINK_FIELDS if any(name in row for row in rows))]
    file = io.StringIO()
    # Quotes keep a name that begins with # from being a comment.
    hashed = any(site[0] == "#" for site in topology.sites)
    writer = csv.DictWriter(
        file, columns, lineterminator="\n", quoting=csv.QUOTE_ALL if hashed else csv.QUOTE_MINIMAL
    )
    writer.writeheader()
    writer.writerows(rows)
    return file.getvalue()
