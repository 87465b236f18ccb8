// What shows when nothing is selected: what needs attention, and the busiest links.

import { h } from "./dom.js";
import * as format from "./format.js";
import { allHosts, directions, hasHosts, linkTrouble, mismatches, missedHosts, siteOf } from "./network.js";
import { addressOf, ofLink, ofSite, state } from "./state.js";
import { badge, columns, hostLink, panel, siteLink, useTable } from "./widgets.js";

const BUSIEST = 10;

export function networkPanel() {
  const { sites, links } = state.network;
  const all = links.flatMap(directions);
  const busiest = all
    .filter(({ load }) => load >= 0.005)
    .sort((a, b) => b.load - a.load)
    .slice(0, BUSIEST);
  const carried = all.reduce((sum, { use }) => sum + (use ?? 0), 0);
  const troubles = troubleItems(state.network);
  const about = [
    format.counted(sites.length, "site"),
    hasHosts() && format.counted(allHosts().length, "host"),
    format.counted(links.length, "link"),
  ];
  return panel(
    {
      key: "network",
      title: "Network",
      beside: `${about.filter(Boolean).join(", ")}, carrying ${format.rate(carried)} in all`,
      closable: false,
    },
    columns(
      [
        h("h3", null, "Busiest links"),
        busiest.length ? useTable(busiest) : h("p.quiet", null, "Every link is idle."),
      ],
      [
        h("h3", null, "Needs attention"),
        troubles.length ? h("ul.troubles", null, troubles) : h("p.quiet", null, "Nothing in the network."),
        h(
          "p.quiet.hint",
          null,
          "Select a transfer to see its trees, a site for its group table, or a link to drain it.",
        ),
      ],
    ),
  );
}

function troubleItems({ sites, links }) {
  const silent = new Set(sites.filter((site) => !site.switch_connected).map((site) => site.name));
  const item = (trouble, subject) => trouble && h("li", null, badge(trouble.text, trouble.tone), subject);
  const linkItem = (link) =>
    item(
      linkTrouble(link) ?? (link.changed && { text: "changed from the file", tone: "pending" }),
      h("a", { href: addressOf(ofLink(link)) }, format.linkName(link)),
    );
  const wiringItem = ({ text, sites: [site] }) =>
    item({ text: "wiring", tone: "warn" }, site ? h("a", { href: addressOf(ofSite(site)) }, text) : text);
  return [
    ...mismatches().map(wiringItem),
    ...links.filter((link) => !silent.has(link.source) && !silent.has(link.target)).map(linkItem),
    ...[...silent].map((name) => item({ tone: "bad", text: "switch not connected" }, siteLink(name))),
    ...[...missedHosts()]
      .filter((name) => !silent.has(siteOf(name)))
      .map((name) => item({ tone: "warn", text: "no agent" }, hostLink(name))),
  ].filter(Boolean);
}
