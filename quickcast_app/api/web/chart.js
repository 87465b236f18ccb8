// The chart of a transfer's allotted and delivered rates, from the controller's history of them.

import { h } from "./dom.js";
import * as format from "./format.js";
import { ACTIVE, state } from "./state.js";
import { coloured, shade } from "./trees.js";

const SHORTEST_SPAN = 10; // seconds, while it runs
const BANDS = 6; // partitions beyond these share the last band

export function chart(transfer, history) {
  if (!history) return null;
  const { origin, recorded_from: restart, streams } = history;
  const active = ACTIVE.includes(transfer.state);
  const note =
    restart > 0 &&
    `This controller took over at ${format.moment(origin + restart)}, and has no earlier rates.`;
  if (!active && !streams.length) return note && h("p.quiet", null, note);

  const partitions = coloured(transfer);
  const steps = summed(streams, (stream) => bandOf(stream, partitions));
  const delivered = (step, bands = BANDS) => sum(step.delivered.slice(0, bands));
  const top = roundedUp(Math.max(1000, ...steps.flatMap((step) => [step.allotted, delivered(step)])));
  const until = Math.max(steps.at(-1)?.end ?? 0, (transfer.finished ?? state.overview.now) - origin);
  const span = active ? Math.max(SHORTEST_SPAN, until) : until;
  const point = (time, rate) =>
    `${((time / span) * 100).toFixed(2)},${(100 - (rate / top) * 100).toFixed(2)}`;
  const points = (rate) =>
    steps.flatMap((step) => [point(step.start, rate(step)), point(step.end, rate(step))]);
  const path = (along, close = "") => (along.length ? `M${along.join(" ")}${close}` : "");
  const band = (_, index) => {
    const [upper, lower] = [index + 1, index].map((bands) => points((step) => delivered(step, bands)));
    return h("path.band", { d: path([...upper, ...lower.reverse()], "z"), "--colour": shade(index) });
  };
  const key = (kind) =>
    h(
      "span.key",
      { class: kind },
      kind,
      " ",
      active && h("b", null, format.rate(latest(transfer, streams, kind))),
    );
  return h(
    "figure.chart",
    null,
    h("figcaption", null, key("allotted"), key("delivered"), note && h("span", null, note)),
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
      Array.from({ length: BANDS }, band),
      h("path.delivered", { d: path(points((step) => delivered(step))) }),
      h("path.allotted", { d: path(points((step) => step.allotted)) }),
    ),
    h("div.x", null, h("span", null, format.moment(origin)), h("span", null, format.moment(origin + span))),
  );
}

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** A stream that was replaced takes the colour of the partition that its first receiver is in now. */
function bandOf(stream, partitions) {
  const serving = partitions.filter(({ receivers }) => receivers.includes(stream.receivers[0]));
  const index = partitions.indexOf(serving.find(({ sender }) => sender === stream.source) ?? serving[0]);
  return Math.min(Math.max(index, 0), BANDS - 1);
}

/** The sums over all streams, between each two times at which a sample starts or ends. */
function summed(streams, bandOf) {
  const edges = streams.flatMap(({ samples }) => samples.flatMap(({ start, end }) => [start, end]));
  const times = [...new Set(edges)].sort((a, b) => a - b);
  const place = new Map(times.map((time, index) => [time, index]));
  const steps = times
    .slice(1)
    .map((end, index) => ({ start: times[index], end, allotted: 0, delivered: Array(BANDS).fill(0) }));
  for (const stream of streams) {
    const band = bandOf(stream);
    for (const { start, end, allotted, delivered } of stream.samples)
      for (const step of steps.slice(place.get(start), place.get(end))) {
        step.allotted += allotted;
        step.delivered[band] += delivered;
      }
  }
  return steps;
}

/** The sum over the streams that run now. Each sender reports on all of its own at once. */
function latest(transfer, streams, kind) {
  const running = transfer.partitions.filter((partition) => partition.streams.some(({ rate }) => rate));
  const ofSender = (sender) => {
    const samples = streams.filter(({ source }) => source === sender).map(({ samples }) => samples.at(-1));
    const newest = Math.max(...samples.map(({ end }) => end));
    return sum(samples.filter(({ end }) => end === newest).map((sample) => sample[kind]));
  };
  return sum([...new Set(running.map(({ sender }) => sender))].map(ofSender));
}

function roundedUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10, 15].find((step) => step * power >= value * 1.02);
}
