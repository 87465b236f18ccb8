// What the topology says of a site or a link, in the terms that the map and the panels share.

import { state } from "./state.js";

const everConnected = new Set();
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

export const siteNames = () => state.network.sites.map((site) => site.name).sort(inOrder);

/** What a plan depends on, other than the load. */
export function conditions() {
  const { sites, links } = state.network;
  return [
    sites.map((site) => [site.switch_connected, site.agent_connected, site.uplink, site.downlink]),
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

/** Where most sites have no agent they are transit sites, and an absence alarms only if the agent was there or is needed. */
export function agentIsMissed(sites) {
  const present = sites.filter((site) => site.agent_connected);
  for (const site of present) everConnected.add(site.name);
  const usual = present.length * 2 >= sites.length;
  return (site) => !site.agent_connected && (usual || site.agent_awaited || everConnected.has(site.name));
}

export function siteTrouble(site, missed) {
  if (!site.switch_connected) return { tone: "bad", text: "switch not connected" };
  return missed(site) ? { tone: "warn", text: "no agent" } : null;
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
