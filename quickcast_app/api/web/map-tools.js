// What lies on top of the map: the search for a site, the zoom buttons, the legend and the pointer's tip.

import { h } from "./dom.js";
import { pick } from "./draft.js";
import * as format from "./format.js";
import { directions, linkKey } from "./network.js";
import { ofSite, select, state, update } from "./state.js";
import { iconButton, treeKey } from "./widgets.js";

const MOST_PARTITIONS_IN_LEGEND = 4;

export function mapTools(viewport, overlay) {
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
      h("input", {
        id: "find",
        type: "search",
        list: "sites",
        placeholder: "Find a site",
        "aria-label": "Find a site",
        onchange: find,
      }),
      h(
        "datalist",
        { id: "sites" },
        sites.map(({ name }) => h("option", { key: name, value: name })),
      ),
    ),
    h(
      "div.tool.zoom",
      null,
      iconButton("plus", "Zoom in", () => viewport.zoomBy(1.6)),
      iconButton("minus", "Zoom out", () => viewport.zoomBy(1 / 1.6)),
      iconButton("fit", "Show all", () => viewport.showWhole()),
      iconButton(large ? "shrink" : "grow", large ? "Smaller map" : "Larger map", resize),
    ),
    h("div.tool.legend", null, legend(overlay)),
    !sites.length && h("p.empty", null, "No switch has been discovered yet."),
  ];
}

function find({ target }) {
  const names = state.network.sites.map((site) => site.name);
  const typed = target.value.trim().toLowerCase();
  const name =
    names.find((each) => each === target.value) ??
    names.find((each) => each.toLowerCase() === typed) ??
    names.find((each) => each.toLowerCase().startsWith(typed));
  if (!typed || !name) return;
  target.value = "";
  if ("new" in state.selected) pick(name);
  else select(ofSite(name));
}

function legend({ partitions, source }) {
  const entry = (kind, text) => h("span.entry", { key: kind }, h("i", { class: kind }), text);
  const partition = ({ name, trees }) =>
    h(
      "span.entry",
      { key: name },
      trees.map((tree) => treeKey(tree, null, `A tree of ${name}`)),
      name,
    );
  return [
    source && entry("source", "source"),
    partitions.length <= MOST_PARTITIONS_IN_LEGEND && partitions.map(partition),
    h(
      "span.entry",
      { key: "use" },
      "link use 0",
      h("i.ramp", { class: partitions.length > 0 && "behind" }),
      "100%",
    ),
    entry("down", "down"),
    entry("drained", "drained"),
    entry("absent", "no agent"),
  ];
}

export function tip({ site, link, x, y }, viewport) {
  const { sites, links } = state.network;
  const useLine = (way) =>
    h(
      "p",
      null,
      h("b", null, `${way.from} → ${way.to}  `),
      [format.use(way), format.owners(way)].filter(Boolean).join(": "),
    );
  const siteLines = ({ name, switch_connected, agent_connected, groups }) => [
    h("p", null, h("b", null, name)),
    h(
      "p",
      null,
      switch_connected ? format.counted(groups, "group") : "switch not connected",
      agent_connected ? "" : " · no agent",
    ),
  ];
  const lines = site
    ? sites.filter(({ name }) => name === site).map(siteLines)
    : links
        .filter((each) => linkKey(each) === link)
        .flatMap(directions)
        .map(useLine);
  const sides = [x > viewport.width / 2 && "leftward", y > viewport.height / 2 && "upward"];
  return h("div.tip", { key: "tip", class: sides, "--x": `${x}px`, "--y": `${y}px` }, lines);
}
