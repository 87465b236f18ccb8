// A plan: when a transfer would finish, on which trees, and what it would have to wait for.

import * as api from "./api.js";
import { verdict } from "./deadlines.js";
import { h } from "./dom.js";
import { plainly } from "./fields.js";
import * as format from "./format.js";
import { conditions } from "./network.js";
import { read } from "./readings.js";
import { coloured } from "./trees.js";
import { message, treeKey } from "./widgets.js";

export const PLAN_FRESH_MS = 3000;

const time = (seconds) => (seconds == null ? "no rate for now" : `about ${format.duration(seconds)}`);

/** The reading of the plan for what a dry run's receivers lack, once they have said. */
export function dryRunPlan({ id, dry_run, finished, size }) {
  if (!dry_run || !finished || size == null) return null;
  return read("plan", [id, conditions()], () => api.planFor(id), { freshMs: PLAN_FRESH_MS });
}

/** It takes a reading. `proviso` is what the estimate supposes, and `takeDeadline` puts another in the form. */
export function planView({ answer, error, earlier }, { proviso, takeDeadline }) {
  if (error) return message(format.sentence(plainly(error.message)));
  const plan = answer ?? earlier;
  if (!plan) return h("p.quiet", { "aria-busy": true }, "Planning…");
  const waiting = Map.groupBy(Object.keys(plan.waiting), (site) => plan.waiting[site]);
  return h(
    "div",
    { "aria-busy": !answer },
    verdict(plan, takeDeadline),
    plan.duration != null && estimate(plan, proviso),
    [...waiting].map(([cause, sites]) => message(`${format.names(sites)} would wait for ${cause}.`, "warn")),
    h("ul", { key: "partitions" }, coloured(plan).map(partitionItem)),
  );
}

function estimate({ lacking, duration, finish }, proviso) {
  return h(
    "p.estimate",
    null,
    `${format.size(Math.max(0, ...Object.values(lacking)))} in `,
    h("b", null, time(duration)),
    `, by ${format.moment(finish)}`,
    proviso && h("span.quiet", null, proviso),
  );
}

function partitionItem({ name, receivers, trees, duration, backwards }) {
  const key = (tree) => treeKey(tree, `${format.extent(tree.tree)} · ${format.rate(tree.rate)}`);
  return h(
    "li",
    null,
    h(
      "p",
      null,
      h("b", null, name),
      `, ${time(duration)}: `,
      h("span.quiet", null, receivers.join(", "), backwards && ", from the end"),
    ),
    trees.map(key),
  );
}
