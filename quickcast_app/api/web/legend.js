// The strip under the map, which explains what is on it now.

import { h } from "./dom.js";
import { mark, MARKS } from "./marks.js";
import { linkTrouble, mismatches } from "./network.js";
import { state } from "./state.js";
import { treeKey } from "./widgets.js";

const MOST_PARTITIONS = 4;

const entry = (text, ...sign) => h("span.entry", { key: text }, sign, text);

export function legend({ partitions, source, receivers, relays }) {
  const { sites, links } = state.network;
  const partition = ({ name, trees, closed }) =>
    entry(
      closed ? `${name}, closed` : name,
      trees.map((tree) => treeKey(tree, null, `A tree of ${name}`)),
    );
  const marked = [
    [...receivers.values()].some((receiver) => receiver.failures) && "failed",
    sites.some((site) => !site.switch_connected) && "unplugged",
    ...links.map((link) => linkTrouble(link)?.text),
    mismatches().some(({ sites }) => sites.length) && "wiring",
  ];
  const ramp = h("i.ramp", { class: partitions.length > 0 && "behind" });
  return [
    source && entry("source", h("i.source")),
    relays.size > 0 && entry("relay", h("i.relay")),
    partitions.length <= MOST_PARTITIONS && partitions.map(partition),
    entry("100%", "link use 0", ramp),
    sites.some((site) => site.hosts.length > 1) && entry("hosts with an agent", h("b", null, "(2)")),
    sites.some((site) => !site.agent_connected) && entry("no agent", h("i.absent")),
    Object.keys(MARKS)
      .filter((kind) => marked.includes(kind))
      .map((kind) => entry(MARKS[kind].name, h("svg", { viewBox: "-10 -10 20 20" }, mark(kind)))),
  ];
}
