// What the map and the panels both derive from a transfer or a plan: above all, the colours of its trees.

import { ACTIVE } from "./state.js";

const FAMILIES = 6; // theme.css has this many families of colours, one for each partition,
const SHADES = 3; // and this many shades in each, for the trees that a partition is striped over

export function coloured(partitions = [], isClosed = () => false) {
  return partitions.map((partition, index) => {
    const shade = (stripe) => `var(--tree-${index % FAMILIES}-${stripe % SHADES})`;
    const closed = isClosed(partition);
    const trees = partition.streams.map((stream, stripe) => ({
      ...stream,
      key: `${index}.${stripe}`,
      colour: shade(stripe),
      dashed: stripe >= SHADES,
      closed,
    }));
    return { ...partition, name: `Partition ${index + 1}`, colour: shade(0), trees, closed };
  });
}

/** A partition keeps its last trees when its receivers have ended, but the switches no longer hold them. */
export function partitionsOf({ partitions, receivers, dry_run }) {
  const served = new Set(receivers.filter(({ state }) => ACTIVE.includes(state)).map(({ site }) => site));
  return dry_run
    ? []
    : coloured(partitions, (partition) => !partition.receivers.some((site) => served.has(site)));
}

export const progress = ({ size }, receiver) =>
  receiver.state === "done" ? 1 : size ? receiver.delivered / size : 0;
