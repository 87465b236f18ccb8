// The selected site: its switch's group table, as the switch itself reports it, its links and its hosts.

import * as api from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { hostTable } from "./hosts.js";
import { directions, mismatchesAt } from "./network.js";
import { read } from "./readings.js";
import { addressOf, state } from "./state.js";
import { coloured } from "./trees.js";
import { badge, columns, fact, message, panel, table, useTable } from "./widgets.js";

const MOST_GROUPS = 100;
const NO_REAL_LIMIT = 1e6; // a switch with no limit on groups reports the number of possible ids
const FRESH_MS = 500;

export function sitePanel(name) {
  const site = state.network.sites.find((each) => each.name === name);
  if (!site) return panel({ key: "unknown", title: name }, message("There is no such site."));
  const leaving = state.network.links.flatMap(directions).filter(({ from }) => from === name);
  const beside = [
    site.switch_connected ? badge("switch connected", "done") : badge("switch not connected", "bad"),
    agents(site.hosts),
  ];
  return panel(
    { key: `site ${name}`, title: name, beside },
    columns(
      [
        h(
          "div",
          null,
          mismatchesAt(name).map((text) => message(format.sentence(text), "warn")),
        ),
        hostTable(site),
        h("h3", null, "Group table, read from the switch"),
        groupTable(name),
      ],
      [h("h3", null, "Links out"), useTable(leaving, ({ to }) => to), h("dl.facts", null, facts(site))],
    ),
  );
}

function agents(hosts) {
  const present = hosts.filter((host) => host.agent_connected).length;
  const tone = present < hosts.length ? "warn" : "done";
  if (hosts.length > 1) return badge(`${present} of ${hosts.length} agents connected`, tone);
  return badge(present ? "agent connected" : "no agent", tone);
}

function groupTable(name) {
  const { answer, error } = read("groups", name, () => api.groups(name), { freshMs: FRESH_MS });
  if (error) return message(format.sentence(error.message));
  if (!answer) return h("p.quiet", { "aria-busy": true }, "Reading…");
  const trees = (state.transfer ? coloured(state.transfer) : []).flatMap((partition) => partition.trees);
  const selected = (group) => Number(group.transfer === state.transfer?.id);
  const groups = answer.groups.toSorted((a, b) => selected(b) - selected(a));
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
        `The first ${MOST_GROUPS} of ${format.count(groups.length)}. `,
        h("code", null, "quickcast groups"),
        " lists them all.",
      ),
  ];
}

const portName = (port) =>
  port.host ? (port.host_name ?? "host") : (port.neighbour ?? `port ${port.number}`);

function bucket({ port, group, packets, bytes, uncounted }) {
  const counts = Object.entries({ packets: format.counted(packets, "packet"), bytes: format.size(bytes) })
    .filter(([name]) => !uncounted.includes(name))
    .map(([, text]) => text);
  const title = `${port ? `Port ${port.number}: ` : ""}${counts.join(", ") || "not counted"}`;
  return h("span.chip", { title }, port ? portName(port) : `group ${group}`);
}

function facts({ datapath_id, groups, group_limit }) {
  const limit = group_limit != null && group_limit < NO_REAL_LIMIT ? ` of ${format.count(group_limit)}` : "";
  return [datapath_id > 0 && fact("Datapath id", datapath_id), fact("Groups", format.count(groups) + limit)];
}
