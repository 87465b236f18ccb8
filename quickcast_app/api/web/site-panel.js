// The selected site: its switch's group table, as the switch itself reports it, and its links.

import { h } from "./dom.js";
import * as format from "./format.js";
import { directions } from "./network.js";
import { addressOf, state } from "./state.js";
import { coloured } from "./trees.js";
import { badge, fact, message, panel, table, useRow } from "./widgets.js";

const MOST_GROUPS = 100;

export function sitePanel(name) {
  const site = state.network.sites.find((each) => each.name === name);
  if (!site) return panel({ key: "unknown", title: name }, message("There is no such site."));
  const leaving = state.network.links.flatMap(directions).filter(({ from }) => from === name);
  const beside = [
    site.switch_connected ? badge("switch connected", "done") : badge("switch not connected", "bad"),
    site.agent_connected ? badge("agent connected", "done") : badge("no agent", "warn"),
  ];
  return panel(
    { key: `site ${name}`, title: name, beside },
    h(
      "div.columns",
      { key: "body" },
      h("div", null, h("h3", null, "Group table, read from the switch"), groupTable()),
      h(
        "div",
        null,
        h("h3", null, "Links out"),
        h(
          "table",
          null,
          h(
            "tbody",
            null,
            leaving.map((direction) => useRow(direction, direction.to)),
          ),
        ),
        h("dl.facts", null, facts(site)),
      ),
    ),
  );
}

function groupTable() {
  if (!state.groups) return message(state.errors.groups) ?? h("p.quiet", null, "Reading…");
  const trees = coloured(state.transfer?.partitions).flatMap((partition) => partition.trees);
  const selected = (group) => Number(group.transfer === state.transfer?.id);
  const groups = state.groups.groups.toSorted((a, b) => selected(b) - selected(a));
  if (!groups.length) return h("p.quiet", null, "The switch holds no groups.");
  const row = (group) => {
    const colour = trees.find((tree) => tree.address === group.address)?.colour;
    return h(
      "tr",
      { key: group.group_id },
      h("td", null, h("code", { class: colour && "tree-key", "--colour": colour }, group.group_id)),
      h("td", null, group.type),
      h("td", null, h("code", null, group.address)),
      h("td", null, group.in_port && portName(group.in_port)),
      h("td.wide.buckets", null, group.buckets.map(bucket)),
      h("td.number", null, group.uncounted.includes("bytes") ? "?" : format.size(group.bytes)),
      h(
        "td",
        null,
        group.transfer &&
          h("a", { href: addressOf({ transfer: group.transfer }) }, h("code", null, group.transfer)),
      ),
    );
  };
  const headers = ["Group", "Type", "Address", "From", "Copies to", ">Carried", "Transfer"];
  return [
    table(headers, groups.slice(0, MOST_GROUPS).map(row), { class: "groups" }),
    groups.length > MOST_GROUPS &&
      h(
        "p.quiet",
        null,
        `The first ${MOST_GROUPS} of ${format.count(groups.length)}. \`quickcast groups\` lists them all.`,
      ),
  ];
}

const portName = (port) => (port.host ? "host" : (port.neighbour ?? `port ${port.number}`));

function bucket({ port, group, packets, bytes, uncounted }) {
  const counts = Object.entries({ packets: format.counted(packets, "packet"), bytes: format.size(bytes) })
    .filter(([name]) => !uncounted.includes(name))
    .map(([, text]) => text);
  const title = `${port ? `Port ${port.number}: ` : ""}${counts.join(", ") || "not counted"}`;
  return h("span.chip", { title }, port ? portName(port) : `group ${group}`);
}

function facts({ datapath_id, host_address, groups, group_limit, uplink, downlink, dropped }) {
  return [
    fact("Datapath id", datapath_id),
    host_address && fact("Host", host_address),
    fact("Groups", `${format.count(groups)}${group_limit == null ? "" : ` of ${format.count(group_limit)}`}`),
    uplink && fact("Uplink", format.rate(uplink)),
    downlink && fact("Downlink", format.rate(downlink)),
    Object.entries(dropped).map(
      ([cause, number]) => number > 0 && fact(`Dropped: ${cause}`, format.count(number)),
    ),
  ];
}
