// What lies on top of the map: the search for a site, the zoom buttons and the pointer's tip.

import { h } from "./dom.js";
import { pick } from "./draft.js";
import * as format from "./format.js";
import { allNames, directions, linkKey, mismatchesAt, siteOf } from "./network.js";
import { SitePicker } from "./site-picker.js";
import { isComposing, ofSite, select, state, update } from "./state.js";
import { iconButton } from "./widgets.js";

const finder = new SitePicker({
  id: "find",
  names: allNames,
  take: (name) => (isComposing() ? pick(name) : select(ofSite(siteOf(name)))),
});

export function mapTools(viewport) {
  const { sites } = state.network;
  const large = document.body.classList.contains("large-map");
  const resize = () => {
    document.body.classList.toggle("large-map");
    update();
  };
  return [
    h(
      "div.tool.find",
      null,
      finder.view({ placeholder: "Find a site", "aria-label": "Find a site", onblur: () => finder.clear() }),
      finder.problem && h("p.problem", { role: "alert" }, format.sentence(finder.problem)),
    ),
    h(
      "div.tool.zoom",
      null,
      iconButton("plus", "Zoom in", () => viewport.zoomBy(1.6)),
      iconButton("minus", "Zoom out", () => viewport.zoomBy(1 / 1.6)),
      iconButton("fit", "Show all", () => viewport.showWhole()),
      !isComposing() && iconButton(large ? "shrink" : "grow", large ? "Smaller map" : "Larger map", resize),
    ),
    !sites.length && h("p.empty", null, "No switch has been discovered yet."),
  ];
}

const namesLine = (words, names) =>
  names.length > 0 && h("p", null, `${words} ${format.names([...new Set(names)])}`);

/** Who sends the selected transfer to a site, and to whom that sends it. */
function feeding(site, partitions) {
  const isHere = (host) => siteOf(host) === site;
  const [into, outOf] = [
    partitions.filter(({ receivers }) => receivers.some(isHere)),
    partitions.filter(({ sender }) => isHere(sender)),
  ];
  return [
    namesLine(
      "Fed by",
      into.map(({ sender }) => sender),
    ),
    namesLine(
      "Feeds",
      outOf.flatMap(({ receivers }) => receivers),
    ),
  ];
}

function hostLines({ name, hosts }) {
  const named = (some) => some.map((host) => host.name).filter((host) => host !== name);
  return [
    namesLine(hosts.length > 1 ? "Hosts" : "Host", named(hosts)),
    hosts.length > 1 && namesLine("No agent at", named(hosts.filter((host) => !host.agent_connected))),
  ];
}

export function tip({ site, link, x, y }, viewport, { partitions }) {
  const { sites, links } = state.network;
  const useLine = (way) =>
    h(
      "p",
      null,
      h("b", null, `${way.from} → ${way.to}  `),
      [format.use(way), format.owners(way)].filter(Boolean).join(": "),
    );
  const siteLines = ({ name, switch_connected, agent_connected, groups, hosts }) => [
    h("p", null, h("b", null, name)),
    h(
      "p",
      null,
      switch_connected ? format.counted(groups, "group") : "switch not connected",
      agent_connected ? "" : " · no agent",
    ),
    hostLines({ name, hosts }),
  ];
  const linkLines = (link) => [
    directions(link).map(useLine),
    link.delay > 0 && h("p", null, `${format.delay(link.delay)} one way`),
  ];
  const lines = [
    sites.filter(({ name }) => name === site).map(siteLines),
    feeding(site, partitions),
    links.filter((each) => linkKey(each) === link).map(linkLines),
    mismatchesAt(...(site ? [site] : JSON.parse(link))).map((text) =>
      h("p.warn", null, format.sentence(text)),
    ),
  ];
  const sides = [x > viewport.width / 2 && "leftward", y > viewport.height / 2 && "upward"];
  return h("div.tip", { key: "tip", class: sides, "--x": `${x}px`, "--y": `${y}px` }, lines);
}
