// A site's hosts: their agents, where they are plugged in, and their limits.

import * as api from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { setting } from "./setting.js";
import * as values from "./values.js";
import { badge, table } from "./widgets.js";

const LIMITS = { Uplink: "send", Downlink: "receive" };

export function hostTable({ name, hosts }) {
  const all =
    hosts.length > 1 &&
    h("tr", { key: name }, h("td.quiet", { colspan: 2 }, "Each of them"), limits(name, hosts));
  return table(["Host", "", ...Object.keys(LIMITS)], [hosts.map(row), all], { key: "hosts", class: "hosts" });
}

function row(host) {
  const { name, address, port, agent_connected, packet_path, dropped } = host;
  const drops = Object.entries(dropped).filter(([, number]) => number > 0);
  const about = [
    address ?? "not found yet",
    port != null && `port ${port}`,
    packet_path && `${packet_path} packet path`,
    ...drops.map(([cause, number]) => `${format.count(number)} dropped (${cause})`),
  ];
  return h(
    "tr",
    { key: name },
    h("td.name", null, h("b", null, name)),
    h(
      "td.wide.about.quiet",
      null,
      !agent_connected && badge("no agent", "warn"),
      about.filter(Boolean).join(" · "),
    ),
    limits(name, [host]),
  );
}

function limits(name, hosts) {
  const cell = ([label, verb]) => {
    const key = label.toLowerCase();
    const [rate, ...others] = new Set(hosts.map((host) => host[key]));
    const field = setting({
      label: `${label} of ${name}`,
      unlabelled: true,
      role: "admin",
      name: `the ${key} of ${name}`,
      help: `The most that a host may ${verb}. Empty it to go back to the topology file's value`,
      shown: rate && !others.length ? format.exactRate(rate) : "",
      empty: others.length ? "they differ" : "no limit",
      read: values.rate,
      change: (rate) => api.changeSite(name, { [key]: rate }),
    });
    return h("td", null, field);
  };
  return Object.entries(LIMITS).map(cell);
}
