"""SNDlib's XML format."""

from xml.etree import ElementTree

from quickcast_app.errors import unknown
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Attribute, Node
from quickcast_app.network.formats.sndlib import SndLink, is_geographic, point_of, read_network
from quickcast_app.network.topology import Topology
from quickcast_app.text.elements import Element, parse_xml
from quickcast_app.text.numbers import exact_decimal

_IN_A_LINK = ("source", "target", "preInstalledModule", "additionalModules", "routingCost", "setupCost")


def read(text: str, draft: Draft) -> None:
    root = parse_xml(text, draft)
    structure = root.only("networkstructure", draft)
    listed = structure.only("nodes", draft)
    in_pixels = listed.attributes.get("coordinatesType", "").strip().lower() == "pixel"
    nodes = [_node(each, in_pixels, draft) for each in _children(listed, ["node"], draft)]
    links = [_link(each, draft) for each in _children(structure.only("links", draft), ["link"], draft)]
    units = [Attribute(each.line, "unit", each.text) for each in root.find("meta", "unit") if each.text]
    read_network(draft, nodes, links, units[0] if units else None)


def _children(element: Element, known: list[str], draft: Draft) -> list[Element]:
    for each in element.children:
        if each.tag not in map(str.lower, known):
            raise draft.error(each.line, unknown("element", each.tag, known))
    return element.children


def _node(element: Element, in_pixels: bool, draft: Draft) -> Node:
    node = Node(element.line, element.attribute("id", draft))
    for coordinates in _children(element, ["coordinates"], draft):
        x, y = (coordinates.only(axis, draft) for axis in "xy")
        if in_pixels:
            node.attributes = [Attribute(each.line, each.tag, each.text) for each in (x, y)]
        else:
            node.point = x.text, y.text
    return node


def _link(element: Element, draft: Draft) -> SndLink:
    _children(element, list(_IN_A_LINK), draft)
    source, target = (element.only(end, draft).text for end in ("source", "target"))
    installed = "0"
    if element.find("preinstalledmodule"):
        installed = element.only("preinstalledmodule", draft).only("capacity", draft).text
    modules = [each.only("capacity", draft).text for each in element.find("additionalmodules", "addmodule")]
    return SndLink(element.line, source, target, installed, modules)


def write(topology: Topology) -> str:
    def add(parent: ElementTree.Element, **texts: str) -> None:
        for tag, text in texts.items():
            child(parent, tag).text = text

    child, geographic = ElementTree.SubElement, is_geographic(topology)
    root = ElementTree.Element("network", xmlns="http://sndlib.zib.de/network", version="1.0")
    structure = child(root, "networkStructure")
    nodes = child(structure, "nodes", coordinatesType="geographical" if geographic else "pixel")
    for site in topology.sites:
        node = child(nodes, "node", id=site)
        if point := point_of(topology.detail(site), geographic):
            add(child(node, "coordinates"), x=point[0], y=point[1])
    links = child(structure, "links")
    for number, link in enumerate(topology.links, start=1):
        element = child(links, "link", id=f"L{number}")
        add(element, source=link.source, target=link.target)
        add(child(element, "preInstalledModule"), capacity=exact_decimal(link.capacity, -6), cost="0")
    child(root, "demands")
    ElementTree.indent(root, " ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
