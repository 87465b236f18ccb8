// The list of transfers. The controller filters and pages it, so its size does not depend on theirs.

import { deadlineLine } from "./deadlines.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { countedReceivers } from "./network.js";
import { refresh } from "./poll.js";
import { ACTIVE, addressOf, state, update } from "./state.js";
import { bar, button } from "./widgets.js";

const TABS = { All: [], Active: ACTIVE, Done: ["done"], Failed: ["failed"], Cancelled: ["cancelled"] };
const STEPS = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" };

function filter(changes) {
  update({ filter: { ...state.filter, cursors: [], ...changes } });
  refresh();
}

export function transferList() {
  const { counts, transfers, filter: answered } = state.overview;
  const total = (some) =>
    (some.length ? some : Object.keys(counts)).reduce((sum, name) => sum + counts[name], 0);
  const tab = ([name, some]) =>
    h(
      "button",
      { "aria-pressed": some.join() === state.filter.states.join(), onclick: () => filter({ states: some }) },
      name,
      " ",
      h("span.quiet", { class: name === "Failed" && total(some) > 0 && "bad" }, format.count(total(some))),
    );
  const search = h("input", {
    type: "search",
    value: state.filter.text,
    placeholder: "Filter by name, site, label, state or day",
    "aria-label": "Filter",
    oninput: (event) => filter({ text: event.target.value }),
  });
  const current = transfers.find((row) => row.id === state.selected.transfer) ?? transfers[0];
  const none =
    answered.text || total([]) ? "No transfer matches." : "No transfers yet. Start one with New transfer.";
  return [
    h(
      "header",
      null,
      search,
      h("div.tabs", { role: "group", "aria-label": "State" }, Object.entries(TABS).map(tab)),
    ),
    h(
      "div.rows",
      { key: answered.cursors.length, onkeydown: step, "aria-busy": answered !== state.filter },
      transfers.map((each) => row(each, each === current)),
      !transfers.length && h("p.empty", null, none),
    ),
    pager(state.overview),
  ];
}

/** It counts from the page that is shown, so a click while the next is on its way asks for the same one. */
function pager({ next, filter: answered }) {
  const { cursors } = answered;
  if (!next && !cursors.length) return null;
  const turn = (label, cursors) => button(label, () => filter({ ...answered, cursors }), { off: !cursors });
  return h(
    "footer",
    null,
    turn("Newer", cursors.length > 0 && cursors.slice(0, -1)),
    h("span.quiet", null, `Page ${cursors.length + 1}`),
    turn("Older", next && [...cursors, new URL(next, location).searchParams.get("before")]),
  );
}

function step(event) {
  if (!(event.key in STEPS)) return;
  event.preventDefault();
  const neighbour = event.target[STEPS[event.key]];
  neighbour?.focus();
  neighbour?.click();
}

function row(transfer, isTabStop) {
  const { id, source, receivers, size, priority, submitted, label, submitter } = transfer;
  const about = [
    `${source} → ${countedReceivers(receivers)}`,
    size != null && format.size(size),
    priority !== 1 && `priority ${priority}`,
    label,
    submitter !== state.caller.name && submitter,
  ];
  const [tone, text] = status(transfer);
  return h(
    "a.row",
    {
      key: id,
      class: tone,
      title: format.inThisZone(transfer.reason),
      href: addressOf({ transfer: id }),
      tabindex: isTabStop ? 0 : -1,
      "aria-current": id === state.selected.transfer,
    },
    h("b", null, format.content(transfer)),
    h("span.status", null, text),
    h("span.quiet", null, about.filter(Boolean).join(" · ")),
    h("time.quiet", null, format.dated(submitted)),
    deadlineLine(transfer),
    ACTIVE.includes(transfer.state) && bar(transfer.progress, "Progress"),
  );
}

/** Its tone, and the words for what matters most about it. */
function status({ state, reason, receivers, receivers_failed, at_risk, time_left, submitted, finished }) {
  if (state === "done") return [state, `done in ${format.duration(finished - submitted)}`];
  if (!ACTIVE.includes(state)) return [state, state];
  if (receivers_failed) return ["bad", `${state}, ${receivers_failed} of ${receivers} failed`];
  if (at_risk) return ["bad", state === "paused" ? state : "at risk"];
  if (reason && state !== "paused") return ["warn", "waiting"];
  return [state, (state === "running" && format.timeLeft(time_left)) || state];
}
