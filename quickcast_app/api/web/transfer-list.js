// The list of transfers. The controller filters and pages it, so its size does not depend on theirs.

import { h } from "./dom.js";
import * as format from "./format.js";
import { refresh } from "./poll.js";
import { ACTIVE, addressOf, state, update } from "./state.js";
import { bar } from "./widgets.js";

const TABS = { All: [], Active: ACTIVE, Done: ["done"], Failed: ["failed"] };
const STEPS = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" };

function filter(changes) {
  update({ filter: { ...state.filter, cursors: [], ...changes } });
  refresh();
}

export function transferList() {
  const { counts, transfers, next } = state.overview;
  const { states, text, cursors } = state.filter;
  const total = (some) =>
    (some.length ? some : Object.keys(counts)).reduce((sum, name) => sum + (counts[name] ?? 0), 0);
  const tab = ([name, some]) =>
    h(
      "button",
      { "aria-pressed": some.join() === states.join(), onclick: () => filter({ states: some }) },
      name,
      " ",
      h("span.quiet", { class: name === "Failed" && total(some) > 0 && "bad" }, format.count(total(some))),
    );
  const search = { type: "search", placeholder: "Filter", "aria-label": "Filter by file, site or id" };
  const older = () => filter({ cursors: [...cursors, new URL(next, location).searchParams.get("before")] });
  const current = transfers.find((row) => row.id === state.selected.transfer) ?? transfers[0];
  return [
    h(
      "header",
      null,
      h("div.tabs", { role: "group", "aria-label": "State" }, Object.entries(TABS).map(tab)),
      h("input", { ...search, oninput: (event) => filter({ text: event.target.value }) }),
    ),
    transfers.length
      ? h(
          "div.rows",
          { key: cursors.length, onkeydown: step },
          transfers.map((each) => row(each, each === current)),
        )
      : h(
          "p.empty",
          null,
          text || total([]) ? "No transfer matches." : "No transfers yet. Start one with New transfer.",
        ),
    (next || cursors.length > 0) &&
      h(
        "footer",
        null,
        h(
          "button",
          { disabled: !cursors.length, onclick: () => filter({ cursors: cursors.slice(0, -1) }) },
          "Newer",
        ),
        h("span.quiet", null, `Page ${cursors.length + 1}`),
        h("button", { disabled: !next, onclick: older }, "Older"),
      ),
  ];
}

function step(event) {
  if (!(event.key in STEPS)) return;
  event.preventDefault();
  const neighbour = event.target[STEPS[event.key]];
  neighbour?.focus();
  neighbour?.click();
}

function row(transfer, isTabStop) {
  const { id, source, receivers, size, priority } = transfer;
  const about = [
    `${source} → ${format.counted(receivers, "site")}`,
    size != null && format.size(size),
    priority !== 1 && `priority ${priority}`,
  ];
  return h(
    "a.row",
    {
      key: id,
      class: isHeldUp(transfer) ? "warn" : transfer.state,
      title: transfer.reason,
      href: addressOf({ transfer: id }),
      tabindex: isTabStop ? 0 : -1,
      "aria-current": id === state.selected.transfer,
    },
    h("b", null, format.content(transfer)),
    h("span.status", null, status(transfer)),
    h("span.quiet", null, about.filter(Boolean).join(" · ")),
    bar(transfer.progress, "Progress"),
  );
}

const isHeldUp = ({ state, reason }) => state === "running" && Boolean(reason);

function status(transfer) {
  const { state, time_left, submitted, finished } = transfer;
  if (isHeldUp(transfer)) return "waiting";
  if (state === "done") return `done in ${format.duration(finished - submitted)}`;
  return (state === "running" && format.timeLeft(time_left)) || state;
}
