// The chart of a transfer's allotted and delivered rates, from samples that the page takes while it is selected.

import { h } from "./dom.js";
import * as format from "./format.js";
import { ACTIVE } from "./state.js";
import { allotted, coloured } from "./trees.js";

const KEPT_SECONDS = 300;
const KEPT_TRANSFERS = 20;
const SHORTEST_SPAN = 10;
const LONGEST_GAP = 10; // seconds without a sample that a line may cross
const BANDS = 6; // partitions beyond these share the last band

const histories = new Map();

export function record(transfer, time) {
  if (!ACTIVE.includes(transfer.state)) return;
  const receivers = new Map(transfer.receivers.map((receiver) => [receiver.site, receiver]));
  const sample = { time, allotted: 0, delivered: Array(BANDS).fill(0) };
  transfer.partitions.forEach((partition, index) => {
    const running = partition.receivers
      .map((site) => receivers.get(site))
      .filter((each) => each.state === "running");
    sample.allotted += allotted(partition);
    for (const { rate } of running) sample.delivered[Math.min(index, BANDS - 1)] += rate / running.length;
  });
  const kept = (histories.get(transfer.id) ?? []).filter(
    (old) => old.time > time - KEPT_SECONDS && old.time < time,
  );
  histories.delete(transfer.id);
  histories.set(transfer.id, [...kept, sample]);
  if (histories.size > KEPT_TRANSFERS) histories.delete(histories.keys().next().value);
}

export function chart(transfer) {
  const samples = histories.get(transfer.id) ?? [];
  const active = ACTIVE.includes(transfer.state);
  if (!samples.length) return h("p.quiet", null, "There is no chart, since this page did not watch it run.");
  const last = samples.at(-1);
  const delivered = (sample, bands = BANDS) =>
    sample.delivered.slice(0, bands).reduce((sum, rate) => sum + rate, 0);
  const top = roundedUp(Math.max(1000, ...samples.flatMap((sample) => [sample.allotted, delivered(sample)])));
  const span = Math.max(SHORTEST_SPAN, last.time - samples[0].time);
  const x = (sample) => (100 - ((last.time - sample.time) / span) * 100).toFixed(2);
  const points = (run, rate) =>
    run.map((sample) => `${x(sample)},${(100 - (rate(sample) / top) * 100).toFixed(2)}`);
  const runs = unbroken(samples);
  const line = (rate) => runs.map((run) => `M${points(run, rate).join(" ")}`).join("");
  const band = ({ colour }, index) => {
    const edges = (run) =>
      [index + 1, index].map((bands) => points(run, (sample) => delivered(sample, bands)));
    const d = runs.map(edges).map(([upper, lower]) => `M${[...upper, ...lower.reverse()].join(" ")}z`);
    return h("path.band", { d: d.join(""), "--colour": colour });
  };
  const key = (kind, rate) =>
    h("span.key", { class: kind }, kind, " ", active && h("b", null, format.rate(rate)));
  return h(
    "figure.chart",
    null,
    h("figcaption", null, key("allotted", last.allotted), key("delivered", delivered(last))),
    h(
      "div.y",
      null,
      [format.rate(top), format.rate(top / 2), "0"].map((text) => h("span", null, text)),
    ),
    h(
      "svg",
      {
        viewBox: "0 0 100 100",
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": "Allotted and delivered rate",
      },
      h("path.grid", { d: "M0 0H100M0 50H100M0 100H100" }),
      coloured(Array(BANDS).fill({ streams: [] })).map(band),
      h("path.delivered", { d: line((sample) => delivered(sample)) }),
      h("path.allotted", { d: line((sample) => sample.allotted) }),
    ),
    h(
      "div.x",
      null,
      h("span", null, format.clock(last.time - span)),
      h("span", null, format.clock(last.time)),
    ),
  );
}

function roundedUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10, 15].find((step) => step * power >= value * 1.02);
}

function unbroken(samples) {
  const runs = [];
  samples.forEach((sample, index) => {
    if (!index || sample.time - samples[index - 1].time > LONGEST_GAP) runs.push([]);
    runs.at(-1).push(sample);
  });
  return runs;
}
