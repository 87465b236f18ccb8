// The selected transfer: its receivers, its chart or its plan, and what can be done to it.

import { act, isWaiting } from "./actions.js";
import * as api from "./api.js";
import { chart } from "./chart.js";
import { confirm } from "./confirm.js";
import { deadlineNote } from "./deadlines.js";
import { h } from "./dom.js";
import { canSendAgain, draftFrom, setDeadline } from "./draft.js";
import { briefs, FIELDS } from "./fields.js";
import * as format from "./format.js";
import { countedReceivers } from "./network.js";
import { dryRunPlan, planView } from "./plan.js";
import { receiverTable } from "./receivers.js";
import { setting } from "./setting.js";
import { ACTIVE, state } from "./state.js";
import { may } from "./token.js";
import { actionButton, badge, button, columns, fact, hostLink, message, pair, panel } from "./widgets.js";

const EVENTS = { ended: "has ended", at_risk: "is at risk" };

export function transferPanel() {
  const { transfer, rates, missing } = state;
  if (!transfer) {
    const body = missing ? message(format.sentence(missing)) : h("p.empty", { "aria-busy": true }, "Asking…");
    return panel({ key: "waiting", title: "Transfer" }, body);
  }
  const active = ACTIVE.includes(transfer.state);
  const route = ["from ", hostLink(transfer.source), ` to ${countedReceivers(transfer.receivers.length)}`];
  const plan = dryRunPlan(transfer);
  const takeDeadline = may("send") && (active ? moveDeadline(transfer) : againWithDeadline(transfer));
  return panel(
    {
      key: transfer.id,
      title: format.content(transfer),
      beside: [
        badge(transfer.state),
        h("span", null, route),
        transfer.label && h("span.chip", null, transfer.label),
      ],
      actions: may("send") && (active ? controls(transfer) : again(transfer)),
    },
    columns(
      [h("div", null, deadlineNote(transfer, takeDeadline), notes(transfer)), receiverTable(transfer)],
      [
        active && h("div.settings", { key: "settings" }, settings(transfer)),
        plan &&
          h(
            "section.plan",
            null,
            h("h3", null, "The plan, if it were sent now"),
            planView(plan, { takeDeadline }),
          ),
        !transfer.dry_run && chart(transfer, rates),
        h("dl.facts", { key: "facts" }, facts(transfer)),
      ],
    ),
  );
}

function notes({ state, reason, warnings, receivers, dry_run, notices }) {
  const failed = receivers.filter((receiver) => receiver.state === "failed").map((receiver) => receiver.site);
  return [
    dry_run && message("A dry run changes nothing. This is what a transfer would do.", "running"),
    ACTIVE.includes(state) &&
      failed.length > 0 &&
      message(`It has failed at ${format.names(failed)}. The rest go on.`),
    message(format.inThisZone(reason), state === "failed" ? "bad" : "warn"),
    folded(warnings.map((warning) => message(warning, "warn"))),
    notices.filter((notice) => notice.error && notice.state !== "delivered").map(undelivered),
  ];
}

/** A fault can leave a warning for each receiver, which would push the receivers out of view. */
function folded(warnings) {
  if (warnings.length <= 2) return warnings;
  const [first, ...rest] = warnings;
  return [first, h("details.folded", null, h("summary", null, `${rest.length} more warnings`), rest)];
}

function undelivered({ event, state, attempts, error }) {
  const fate = state === "abandoned" ? "was given up" : "has not been delivered";
  const text = `The notice that it ${EVENTS[event]} ${fate} after ${format.counted(attempts, "attempt")}: ${error}`;
  return message(text, state === "abandoned" ? "bad" : "warn");
}

function controls(transfer) {
  const { id } = transfer;
  const [subject, paused] = [`transfer ${id}`, transfer.state === "paused"];
  const cancel = async () => {
    const sure = await confirm({
      question: "Cancel this transfer?",
      detail: `${format.content(transfer)} from ${transfer.source}. Finished copies stay.`,
      yes: "Cancel it",
      no: "Keep it",
    });
    if (sure) act(`cancel ${subject}`, () => api.cancel(id));
  };
  return [
    pair(
      actionButton("Pause", subject, () => api.pause(id), { off: paused }),
      actionButton("Resume", subject, () => api.resume(id), { off: !paused }),
    ),
    button("Cancel", cancel, { class: "danger", busy: isWaiting(`cancel ${subject}`) }),
  ];
}

function again(transfer) {
  const label = transfer.dry_run || transfer.verify ? "Open in the form" : "Send again";
  return canSendAgain(transfer) && button(label, () => draftFrom(transfer), { key: "again" });
}

function againWithDeadline(transfer) {
  const take = (time) => {
    draftFrom(transfer);
    setDeadline(time);
  };
  return canSendAgain(transfer) && take;
}

const settingName = (key, { id }) => `the ${FIELDS[key].label.toLowerCase()} of transfer ${id}`;

function moveDeadline(transfer) {
  const name = settingName("deadline", transfer);
  const take = (deadline) =>
    act(
      `set ${name} to ${format.dated(deadline)}`,
      () => api.changeTransfer(transfer.id, { deadline }),
      name,
      take,
    );
  return take;
}

function settings(transfer) {
  const field = (key, props) => {
    const { label, help, read, text = String } = FIELDS[key];
    const name = settingName(key, transfer);
    const shown = transfer[key] == null ? "" : text(transfer[key]);
    const change = (value) => api.changeTransfer(transfer.id, { [key]: value });
    return setting({ label, name, role: "send", help, shown, read, change, ...props });
  };
  const later = { empty: "none", takeDeadline: moveDeadline(transfer) };
  return [
    !transfer.verify && field("deadline", { ...later, wide: true }),
    field("priority"),
    field("max_rate", later),
  ];
}

function facts(transfer) {
  const { id, size, dest, path, max_rate, priority, submitted, finished, sent, repaired, listed_files } =
    transfer;
  const told = transfer.notices
    .filter(({ state }) => state === "delivered")
    .map(({ event }) => EVENTS[event]);
  const options = briefs({ ...transfer, files: listed_files != null && { length: listed_files } });
  return [
    size != null ? fact("Size", format.size(size)) : !finished && fact("Size", "not known yet"),
    sent > 0 && fact("Sent", format.size(sent)),
    repaired > 0 && fact("Repaired", format.size(repaired)),
    fact("Submitted", format.moment(submitted)),
    transfer.submitter && fact("By", transfer.submitter),
    finished && fact("Ended after", format.duration(finished - submitted)),
    finished && priority !== 1 && fact("Priority", priority),
    finished && max_rate && fact("Rate limit", format.rate(max_rate)),
    dest !== path && fact("Saved as", dest),
    options.length > 0 && fact("Options", options.join(", ")),
    told.length > 0 && fact("Notified", `that it ${format.names([...new Set(told)])}`),
    fact("Id", h("code", null, id)),
  ];
}
