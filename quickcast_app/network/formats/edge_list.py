"""CSV with the columns `source,target` and optionally a link's other fields, one full-duplex link a row."""

from quickcast_app.network.draft import Draft
from quickcast_app.network.fields import LINK_FIELDS, parse_field, parse_name
from quickcast_app.network.table import read_table


def read(text: str, draft: Draft) -> None:
    for row in read_table(text, str(draft.path), ["source", "target"], list(LINK_FIELDS)):
        texts = {column: row.number(column) for column in LINK_FIELDS if row.cells[column]}
        ends = ["source", "target"] if texts or row.cells["target"] else ["source"]
        for end in ends:
            if not row.cells[end]:
                raise draft.error(row.line, f"the {end} is empty")
        with draft.at(row.line):
            sites = [parse_name(row.cells[end]) for end in ends]
            fields = {column: parse_field(column, text) for column, text in texts.items()}
        if len(sites) == 2:
            draft.add_link(row.line, *sites, **fields)
        elif sites[0] not in draft.sites:
            draft.add_site(row.line, sites[0])
            draft.notes.append(f"{sites[0]!r} is listed with no target, so that row adds no link")
