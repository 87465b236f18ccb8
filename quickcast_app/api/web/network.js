// What the topology says of a site or a link, in the terms that the map and the panels share.

const everConnected = new Set();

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
  const direction = (from, to, use, other, capacity) => ({
    link,
    from,
    to,
    use,
    other,
    capacity,
    load: (use ?? 0) / capacity,
  });
  return [
    direction(link.source, link.target, link.use, link.other, link.capacity),
    direction(link.target, link.source, link.use_back, link.other_back, link.capacity_back),
  ];
}
