// The marks for what is wrong. Each has a shape of its own, the same on the map and in its legend.

import { h } from "./dom.js";

const CROSS = "M-2.8-2.8 2.8 2.8M-2.8 2.8 2.8-2.8";
const DISC = "M-8 0a8 8 0 1 0 16 0a8 8 0 1 0-16 0";

export const MARKS = {
  failed: { name: "receiver failed", tone: "bad", body: DISC, sign: CROSS },
  unplugged: { name: "switch not connected", tone: "bad", body: "M-6-6H6V6H-6z", sign: "M-6 6 6-6" },
  down: { name: "link down", tone: "bad", sign: "M-4.5-4.5 4.5 4.5M-4.5 4.5 4.5-4.5" },
  drained: { name: "drained", tone: "warn", body: DISC, sign: "M-2-3V3M2-3V3" },
  wiring: { name: "wiring mismatch", tone: "warn", body: "M0-9 9 7H-9z", sign: "M0-3V1M0 4v.1" },
};

export function mark(kind, props) {
  const { tone, body, sign } = MARKS[kind];
  return h(
    "g.mark",
    { key: kind, class: tone, "data-mark": kind, ...props },
    h("circle.halo", { r: 13 }),
    body && h("path.body", { d: body }),
    h("path.sign", { d: sign }),
  );
}
