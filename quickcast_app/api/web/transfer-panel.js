// The selected transfer: its receivers by partition, its chart, and what can be done to it.

import * as api from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { canSendAgain, draftFrom } from "./draft.js";
import { fileRows } from "./files.js";
import * as format from "./format.js";
import { act } from "./poll.js";
import { ACTIVE, state } from "./state.js";
import { coloured, progress } from "./trees.js";
import { badge, bar, fact, message, panel, priorityInput, siteLink, treeKey } from "./widgets.js";

export function transferPanel() {
  const { transfer, rates, errors } = state;
  if (!transfer) return panel({ key: "waiting", title: "Transfer" }, message(errors.transfer));
  const route = [
    "from ",
    siteLink(transfer.source),
    ` to ${format.counted(transfer.receivers.length, "site")}`,
  ];
  return panel(
    {
      key: transfer.id,
      title: format.content(transfer),
      beside: [badge(transfer.state), h("span", null, route)],
      actions: actions(transfer),
    },
    h(
      "div.columns",
      { key: "body" },
      h(
        "div",
        null,
        transfer.dry_run && message("A dry run changes nothing. This is what a transfer would do.", "running"),
        message(transfer.reason, transfer.state === "failed" ? "bad" : "warn"),
        h(
          "div",
          null,
          transfer.warnings.map((warning) => message(warning, "warn")),
        ),
        receiverTable(transfer),
      ),
      h("div.stack", null, chart(transfer, rates), h("dl.facts", { key: "facts" }, facts(transfer))),
    ),
  );
}

function actions(transfer) {
  const { id, priority } = transfer;
  if (!ACTIVE.includes(transfer.state)) {
    const label = transfer.dry_run || transfer.verify ? "Open in the form" : "Send again";
    return canSendAgain(transfer) && h("button", { onclick: () => draftFrom(transfer) }, label);
  }
  const paused = transfer.state === "paused";
  const onchange = ({ target }) => target.reportValidity() && act(api.setPriority(id, target.valueAsNumber));
  return [
    priorityInput({ value: priority, onchange }),
    h("button", { onclick: () => act(paused ? api.resume(id) : api.pause(id)) }, paused ? "Resume" : "Pause"),
    h("button.danger", { onclick: () => act(api.cancel(id)) }, "Cancel"),
  ];
}

function receiverTable(transfer) {
  const unplaced = new Map(transfer.receivers.map((receiver) => [receiver.site, receiver]));
  const take = (site) => {
    const receiver = unplaced.get(site);
    return unplaced.delete(site) ? [receiver] : [];
  };
  const section = (name, colour, keys, receivers) =>
    h(
      "tbody",
      { key: name, "--colour": colour },
      h("tr", null, h("th", { colspan: 5, scope: "rowgroup" }, h("span", null, name), keys)),
      receivers.map((receiver) => receiverRows(transfer, receiver)),
    );
  const sections = coloured(transfer.partitions).map(({ name, colour, trees, receivers }) => {
    const about = ({ tree, rate, loss }) => [
      format.counted(tree.length, "link"),
      rate > 0 && format.rate(rate),
      loss >= 0.005 && `${format.percent(loss)} lost`,
    ];
    const keys = trees.map((tree) => treeKey(tree, about(tree).filter(Boolean).join(" · ")));
    return section(name, colour, keys, receivers.flatMap(take));
  });
  const rest = unplaced.size > 0 && section("On no tree", null, null, [...unplaced.values()]);
  return h("table.receivers", { key: "receivers", "aria-label": "Receivers" }, sections, rest);
}

function receiverRows(transfer, receiver) {
  const { site, rate, error } = receiver;
  const state = transfer.state === "paused" && ACTIVE.includes(receiver.state) ? "paused" : receiver.state;
  const share = progress(transfer, receiver);
  const status = {
    running: () => format.timeLeft(receiver.time_left),
    done: () => `done in ${format.duration(receiver.finished - transfer.submitted)}`,
  };
  return [
    h(
      "tr",
      { key: site, class: state },
      h("td.name", null, siteLink(site)),
      h("td.wide", null, bar(share, `Progress at ${site}`)),
      h("td.number.share", null, `${Math.floor(share * 100)}%`),
      h("td.number.rate", null, state === "running" ? format.rate(rate) : ""),
      h("td.number.status", null, status[state]?.() ?? state),
    ),
    error &&
      error !== transfer.reason &&
      h("tr", { key: `${site}\nerror` }, h("td.error", { colspan: 5 }, error)),
    fileRows(transfer, receiver),
  ];
}

function options(transfer) {
  const { max_delete, listed_files } = transfer;
  const limit = max_delete == null ? "with no limit" : `at most ${format.count(max_delete)}`;
  return [
    transfer.delete && `delete ${limit}`,
    transfer.atomic && "atomic",
    transfer.compress && "compress",
    transfer.follow_links && "follow links",
    transfer.checksum && "checksum",
    listed_files != null && `only ${format.counted(listed_files, "listed path")}`,
  ].filter(Boolean);
}

function facts(transfer) {
  const { id, size, dest, path, max_rate, priority, submitted, finished, sent, repaired, extra } = transfer;
  const several = (name, items) => items.length > 0 && fact(name, items.join(", "));
  const extras = Object.entries(extra).map(([name, value]) => `${name}=${value}`);
  return [
    fact("Size", size == null ? "being read" : format.size(size)),
    fact("Sent", format.size(sent)),
    fact("Repaired", format.size(repaired)),
    fact("Submitted", format.clock(submitted)),
    finished && fact("Ended after", format.duration(finished - submitted)),
    finished && fact("Priority", priority),
    max_rate && fact("Held to", format.rate(max_rate)),
    dest !== path && fact("Saved as", dest),
    several("Options", options(transfer)),
    several("Excludes", transfer.exclude),
    several("Reuses", transfer.basis),
    several("Extra", extras),
    fact("Id", h("code", null, id)),
  ];
}
