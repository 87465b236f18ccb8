"""Writes a topology in another format, and says what that format could not hold."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from quickcast_app.network.fields import given_fields
from quickcast_app.network.formats import Format
from quickcast_app.network.formats.graph import distinct_name
from quickcast_app.network.topology import Topology


def convert(topology: Topology, target: Format) -> tuple[str, list[str]]:
    """The text, and notes on what it lacks. Those come from reading it back, so they cannot be out of date."""
    notes = []
    if target.words_only and (names := _as_words(topology.sites)):
        topology = _renamed(topology, names)
        old, new = next(iter(names.items()))
        notes.append(
            f"{target.title} has no spaces or punctuation in names, so {len(names)} site(s) are renamed: "
            f"{old!r} is {new!r}{', and so on' if len(names) > 1 else ''}"
        )
    text = target.module.write(topology)
    if lost := _stated(topology) - _stated(target.parse(text, Path(topology.name))):
        fields = ", ".join(dict.fromkeys(field for _, field, _ in lost))
        notes.append(f"{target.title} cannot hold this topology's {fields}; YAML holds everything")
    return text, notes


def _stated(topology: Topology) -> Counter[tuple[object, str, object]]:
    """Every fact, as whose it is, its field and its value."""
    facts: list[tuple[object, str, object]] = [(site, "names", None) for site in topology.sites]
    for site, details in topology.details.items():
        facts += [(site, *each) for each in given_fields(details).items()]
        facts += [(site, "hosts", host) for host in details.hosts]
    for link in topology.links:
        facts += [((link.source, link.target), *each) for each in given_fields(link).items()]
    if topology.default_capacity:
        facts.append((None, "default_capacity", topology.default_capacity))
    return Counter(facts)


def _as_words(sites: tuple[str, ...]) -> dict[str, str]:
    """A new name for each site that needs one."""
    names, taken = {}, set(sites)
    for number, site in enumerate(sites, start=1):
        if (word := re.sub(r"[^\w.-]+", "_", site)) != site:
            names[site] = distinct_name(word, str(number), taken) if word in taken else word
            taken.add(word)
    return names


def _renamed(topology: Topology, names: dict[str, str]) -> Topology:
    new = {site: names.get(site, site) for site in topology.sites}
    links = [replace(link, source=new[link.source], target=new[link.target]) for link in topology.links]
    details = {new[site]: each for site, each in topology.details.items()}
    return Topology.build(topology.name, links, new.values(), (), details, topology.default_capacity)
