// What the map and the panels both derive from a transfer or a plan: above all, the colours of its trees.

const FAMILIES = 6; // theme.css has this many families of colours, one for each partition,
const SHADES = 3; // and this many shades in each, for the trees that a partition is striped over

export function coloured(partitions = []) {
  return partitions.map((partition, index) => {
    const shade = (stripe) => `var(--tree-${index % FAMILIES}-${stripe % SHADES})`;
    const trees = partition.streams.map((stream, stripe) => ({
      ...stream,
      key: `${index}.${stripe}`,
      colour: shade(stripe),
      dashed: stripe >= SHADES,
    }));
    return { ...partition, name: `Partition ${index + 1}`, colour: shade(0), trees };
  });
}

export const progress = ({ size }, receiver) =>
  receiver.state === "done" ? 1 : size ? receiver.delivered / size : 0;
