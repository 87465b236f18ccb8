// What the topology says of a site or a link, in the terms that the map and the panels share.

import * as format from "./format.js";
import { state } from "./state.js";

const everConnected = new Set();
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

const directories = new WeakMap();

/** Every site's name and every host's, in order, with the site and the hosts that it stands for. */
function directory() {
  const { network } = state;
  const entries = (site) => [
    [site.name, { site: site.name, hosts: site.hosts.map(({ name }) => name) }],
    ...site.hosts.map(({ name }) => [name, { site: site.name, hosts: [name] }]),
  ];
  if (!directories.has(network))
    directories.set(
      network,
      new Map(network.sites.toSorted((a, b) => inOrder(a.name, b.name)).flatMap(entries)),
    );
  return directories.get(network);
}

export const allNames = () => [...directory().keys()];
export const allHosts = () => state.network.sites.flatMap((site) => site.hosts);
export const siteOf = (name) => directory().get(name)?.site ?? name;
export const hostsOf = (name) => directory().get(name)?.hosts ?? [name];

/** Where each site is its own only host, the page does not speak of hosts. */
export const hasHosts = () => directory().size > state.network.sites.length;
export const countedReceivers = (number) => format.counted(number, hasHosts() ? "host" : "site");

/** What a plan depends on, other than the load. */
export function conditions() {
  const { sites, links } = state.network;
  return [
    sites.map((site) => site.switch_connected),
    allHosts().map((host) => [host.agent_connected, host.uplink, host.downlink]),
    links.map((link) => [link.up, link.drained, link.capacity, link.capacity_back, link.share]),
  ];
}

/** The wiring that contradicts the file: each finding's `text`, and the `sites` that it concerns. */
export function mismatches() {
  const { mismatches, mismatch_sites } = state.network;
  return mismatches.map((text, index) => ({ text, sites: mismatch_sites[index] }));
}

export function mismatchesAt(...names) {
  const found = mismatches().filter(({ sites }) => names.every((name) => sites.includes(name)));
  return found.map(({ text }) => text);
}

/** Where most hosts have no agent their sites are for transit, and an absence alarms only if the agent was there or is needed. */
export function missedHosts() {
  const hosts = allHosts();
  const present = hosts.filter((host) => host.agent_connected);
  for (const host of present) everConnected.add(host.name);
  const usual = present.length * 2 >= hosts.length;
  const isMissed = (host) =>
    !host.agent_connected && (usual || host.agent_awaited || everConnected.has(host.name));
  return new Set(hosts.filter(isMissed).map((host) => host.name));
}

/** "4" if all four hosts have their agents, or else as in "3/4". */
export function hostCount({ hosts }) {
  const present = hosts.filter((host) => host.agent_connected).length;
  return present < hosts.length ? `${present}/${hosts.length}` : String(present);
}

export function linkTrouble(link) {
  if (!link.up) return { tone: "bad", text: "down" };
  return link.drained ? { tone: "warn", text: "drained" } : null;
}

/** The same whichever end comes first. */
export const linkKey = ({ source, target }) => JSON.stringify([source, target].sort());

/** A link's two directions. `load` is the measured use as a share of the capacity. */
export function directions(link) {
  const direction = (from, to, use, other, capacity, filed) => ({
    link,
    from,
    to,
    use,
    other,
    capacity,
    filed,
    load: (use ?? 0) / capacity,
  });
  return [
    direction(link.source, link.target, link.use, link.other, link.capacity, link.filed_capacity),
    direction(
      link.target,
      link.source,
      link.use_back,
      link.other_back,
      link.capacity_back,
      link.filed_capacity_back,
    ),
  ];
}
