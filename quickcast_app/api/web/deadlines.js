// What has become of a deadline, or would: the same words in the list, the panel and a plan.

import { h } from "./dom.js";
import * as format from "./format.js";
import { message, offer } from "./widgets.js";

/** Takes a transfer or its row. Null if it has no deadline. */
export function standing({ deadline, deadline_met, admitted, at_risk, finished, dry_run }) {
  if (deadline == null || dry_run) return null;
  if (deadline_met != null)
    return deadline_met ? { word: "met", tone: "done" } : { word: "missed", tone: "bad" };
  if (admitted === false) return { word: "refused", tone: "bad" };
  if (finished) return { word: "dropped", tone: "cancelled" };
  if (at_risk) return { word: "at risk", tone: "bad" };
  return admitted ? { word: "promised", tone: "done" } : { word: "not decided yet", tone: "pending" };
}

/** A row's line about its deadline. */
export function deadlineLine(row) {
  const { word, tone } = standing(row) ?? {};
  const expected = row.estimate && `, expected ${format.dated(row.estimate)}`;
  return (
    word && h("span.deadline", { class: tone }, `deadline ${format.dated(row.deadline)} ${word}`, expected)
  );
}

/** The panel's. `take` gets a later deadline for one that is at risk or was refused, if the user may ask for it. */
export function deadlineNote(transfer, take) {
  const { word, tone } = standing(transfer) ?? {};
  if (!word) return null;
  const { deadline, at_risk, risk, estimate, earliest, finished, state } = transfer;
  const margin = format.duration(Math.abs(deadline - (estimate ?? finished)));
  const late = estimate && h("b", null, ` Expected by ${format.moment(estimate)}`);
  const more = [
    at_risk && [`, as ${risk}.`, late, late && (estimate > deadline ? `, ${margin} late.` : ".")],
    state === "done" && (finished > deadline ? ` by ${margin}.` : ` with ${margin} to spare.`),
    word === "not decided yet" && ". It is promised or refused once the size is known.",
  ];
  const text = [h("b", null, `Deadline ${word}`), more.find(Boolean) ?? "."];
  return message(
    [text, h("small", null, format.fullTime(deadline))],
    tone,
    offer(estimate ?? earliest, take),
  );
}

/** Whether a plan's deadline would be promised. */
export function verdict({ deadline, admitted, earliest }, take) {
  if (deadline == null) return null;
  if (admitted) return message(`The deadline, ${format.moment(deadline)}, would be promised.`, "done");
  const instead = earliest ? ` The earliest is ${format.moment(earliest)}.` : "";
  const text = `The deadline, ${format.moment(deadline)}, would be refused.${instead}`;
  return message(text, "bad", offer(earliest, take));
}
