// What the map and the panels both derive from a transfer or a plan: above all, the colours of its trees.

import { ACTIVE } from "./state.js";

const FAMILIES = 6; // theme.css has this many families of colours, one for each partition,
const SHADES = 3; // and this many shades in each, for the trees that a partition is striped over

export const shade = (index, stripe = 0) => `var(--tree-${index % FAMILIES}-${stripe % SHADES})`;

/** Takes a transfer or a plan. Where there are relays, each partition's name says who sends it. */
export function coloured({ source, partitions }, isClosed = () => false) {
  const relayed = partitions.some(({ sender }) => sender !== source);
  return partitions.map((partition, index) => {
    const closed = isClosed(partition);
    const trees = partition.streams.map((stream, stripe) => ({
      ...stream,
      key: `${index}.${stripe}`,
      colour: shade(index, stripe),
      dashed: stripe >= SHADES,
      closed,
    }));
    const from = relayed ? ` from ${partition.sender}` : "";
    return { ...partition, name: `Partition ${index + 1}${from}`, colour: shade(index), trees, closed };
  });
}

/** A receiver may be in a second partition, which sends from the content's end. It belongs to the first. */
export function homes(partitions) {
  const ordered = partitions.toSorted((a, b) => b.backwards - a.backwards);
  return new Map(ordered.flatMap((partition) => partition.receivers.map((site) => [site, partition])));
}

/** A partition keeps its last trees when its receivers have ended, but the switches no longer hold them. */
export function partitionsOf(transfer) {
  const served = new Set(
    transfer.receivers.filter(({ state }) => ACTIVE.includes(state)).map(({ site }) => site),
  );
  return transfer.dry_run
    ? []
    : coloured(transfer, ({ receivers }) => !receivers.some((site) => served.has(site)));
}

export const progress = ({ size }, receiver) =>
  receiver.state === "done" ? 1 : size ? receiver.delivered / size : 0;
