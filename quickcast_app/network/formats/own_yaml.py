"""QuickCast's own topology format, which holds everything that a Topology can."""

import re
import sys
from collections.abc import Collection, Iterator
from typing import Any

import yaml

from quickcast_app.errors import unknown
from quickcast_app.network.draft import Draft
from quickcast_app.network.fields import (
    HOST_FIELDS,
    LINK_FIELDS,
    NETWORK_FIELDS,
    SITE_FIELDS,
    field_text,
    given_fields,
    parse_name,
)
from quickcast_app.network.topology import Topology
from quickcast_app.text.table import FOR_PEOPLE
from quickcast_app.text.yaml_syntax import Value, parse_yaml

VERSION = 1
_NOTHING = ("", "~", "null", "Null", "NULL")
_ENDS = ("source", "target")


def read(text: str, draft: Draft) -> None:
    document = parse_yaml(text, draft)
    version = document.content.get("version") if isinstance(document.content, dict) else None
    if version and version.content not in (str(VERSION), f"{VERSION}.0"):
        raise draft.error(version.line, f"this QuickCast reads only version {VERSION} of the format")
    top = _keys(document, ["version", *NETWORK_FIELDS, "sites", "links"], draft)
    draft.default_capacity = _fields(top, NETWORK_FIELDS, draft).get("default_capacity")
    for name, keys in _named("site", top.get("sites"), [*SITE_FIELDS, "hosts"], draft):
        draft.add_site(name.line, site := _name(name, draft), **_fields(keys, SITE_FIELDS, draft))
        for host, own in _named("host", keys.get("hosts"), HOST_FIELDS, draft):
            draft.add_host(host.line, site, _name(host, draft, "host"), **_fields(own, HOST_FIELDS, draft))
    hosts = draft.sites_of_hosts
    for link in _links(top.get("links"), draft):
        keys = _keys(link, [*_ENDS, *LINK_FIELDS], draft)
        for end in _ENDS:
            if end not in keys:
                raise draft.error(link.line, f"this link has no {end}")
            if draft.sites and (site := _name(keys[end], draft)) not in draft.sites:
                if site in hosts:
                    raise draft.error(
                        keys[end].line, f"{site!r} is a host; links join sites, such as {hosts[site]!r}"
                    )
                problem = unknown("site", site, draft.sites)
                raise draft.error(keys[end].line, f"{problem} (`sites` must list every site, or be left out)")
        source, target = (_name(keys[end], draft) for end in _ENDS)
        draft.add_link(link.line, source, target, **_fields(keys, LINK_FIELDS, draft))


def _named(
    kind: str, items: Value | None, known: Collection[str], draft: Draft
) -> Iterator[tuple[Value, dict[str, Value]]]:
    """Each site's or host's name and keys, from a mapping by name or from a list."""
    if items is None or items.content in _NOTHING:
        return
    if isinstance(items.content, str):
        raise draft.error(items.line, f"`{kind}s` must be a list of names, or each name followed by a colon")
    if isinstance(items.content, dict):
        for name, item in items.content.items():
            yield Value(item.line, name), _keys(item, known, draft)
        return
    for item in items.content:
        keys = {"name": item} if isinstance(item.content, str) else _keys(item, ["name", *known], draft)
        if "name" not in keys:
            raise draft.error(item.line, f"this {kind} has no name")
        yield keys["name"], keys


def _links(links: Value | None, draft: Draft) -> Iterator[Value]:
    if links is None or links.content in _NOTHING:
        return
    if not isinstance(links.content, list):
        raise draft.error(links.line, "`links` must be a list, with a dash before each link")
    for link in links.content:
        if isinstance(link.content, dict):
            yield link
        elif isinstance(link.content, list) and len(link.content) in (2, 3):
            yield Value(link.line, dict(zip([*_ENDS, "capacity"], link.content, strict=False)))
        else:
            raise draft.error(link.line, "write a link like [a, b, 1.5G] or {source: a, target: b}")


def _keys(value: Value, known: Collection[str], draft: Draft) -> dict[str, Value]:
    if value.content in _NOTHING:
        return {}
    if not isinstance(value.content, dict):
        raise draft.error(value.line, f"expected lines like `key: value`, with the keys {', '.join(known)}")
    found: dict[str, Value] = {}
    for written, item in value.content.items():
        key = re.sub(r"[- ]", "_", written.strip().lower())
        if key in found:
            raise draft.error(item.line, f"{key!r} is given twice (see line {found[key].line})")
        if key[:1].isdigit() and item.content == "":
            raise draft.error(
                item.line, f"the comma before {written[:60]!r} ends a value; write a decimal point"
            )
        if key not in known and key not in FOR_PEOPLE:
            raise draft.error(item.line, unknown("key", written, known))
        found[key] = item
    return found


def _text(value: Value, what: str, draft: Draft) -> str:
    if not isinstance(value.content, str):
        raise draft.error(value.line, f"{what} must be one value, not a list or keys")
    return value.content


def _name(value: Value, draft: Draft, kind: str = "site") -> str:
    text = _text(value, f"a {kind}'s name", draft)
    with draft.at(value.line):
        return parse_name(text, kind)


def _fields(keys: dict[str, Value], names: Collection[str], draft: Draft) -> dict[str, Any]:
    parsed = {}
    for name, value in keys.items():
        if name in names and (text := _text(value, name, draft)) not in _NOTHING:
            parsed[name] = draft.field(value.line, name, text)
    return parsed


def write(topology: Topology) -> str:
    lines = [f"version: {VERSION}"]
    if topology.default_capacity:
        lines.append(f"default_capacity: {field_text('default_capacity', topology.default_capacity)}")
    if topology.sites:
        lines.append("sites:")
    for site in topology.sites:
        fields = given_fields(detail := topology.detail(site))
        if not detail.hosts:
            lines.append(f"  {_quoted(site)}: {_in_braces(fields)}")
            continue
        lines += [
            f"  {_quoted(site)}:",
            *(f"    {name}: {field_text(name, it)}" for name, it in fields.items()),
        ]
        lines += [
            "    hosts:",
            *(f"      {_quoted(it.name)}: {_in_braces(given_fields(it))}" for it in detail.hosts),
        ]
    if topology.links:
        lines.append("links:")
    for link in topology.links:
        fields = given_fields(link)
        if link.capacity == topology.default_capacity and link.capacity_back is None:
            del fields["capacity"]
        ends = f"source: {_quoted(link.source)}", f"target: {_quoted(link.target)}"
        lines.append(f"  - {_in_braces(fields, *ends)}")
    return "\n".join(lines) + "\n"


def _in_braces(fields: dict[str, Any], *first: str) -> str:
    entries = [*first, *(f"{name}: {field_text(name, it)}" for name, it in fields.items())]
    return "{" + ", ".join(entries) + "}"


def _quoted(name: str) -> str:
    """Quoted where any YAML reader would need it."""
    listed = yaml.safe_dump([name], default_flow_style=True, allow_unicode=True, width=sys.maxsize)
    return listed.strip()[1:-1]
