// A transfer's receivers, under the partitions that serve them.

import { h } from "./dom.js";
import { fileRows } from "./files.js";
import * as format from "./format.js";
import { ACTIVE } from "./state.js";
import { partitionsOf, progress } from "./trees.js";
import { bar, siteLink, treeKey } from "./widgets.js";

export function receiverTable(transfer) {
  const unplaced = new Map(transfer.receivers.map((receiver) => [receiver.site, receiver]));
  const take = (site) => {
    const receiver = unplaced.get(site);
    return unplaced.delete(site) ? [receiver] : [];
  };
  const section = (key, heading, colour, receivers) =>
    h(
      "tbody",
      { key, "--colour": colour },
      heading && h("tr", null, h("th", { colspan: 5, scope: "rowgroup" }, heading)),
      receivers.map((receiver) => receiverRows(transfer, receiver)),
    );
  const sections = partitionsOf(transfer).map(({ name, colour, trees, receivers }) =>
    section(name, [h("b", null, name), trees.map(treeAbout)], colour, receivers.flatMap(take)),
  );
  const rest = section("rest", sections.length > 0 && h("b", null, "On no tree"), null, [
    ...unplaced.values(),
  ]);
  return h(
    "table.receivers",
    { key: "receivers", "aria-label": "Receivers" },
    sections,
    unplaced.size > 0 && rest,
  );
}

function treeAbout(tree) {
  const now = [
    tree.rate > 0 && format.rate(tree.rate),
    tree.loss >= 0.005 && `${format.percent(tree.loss)} lost`,
  ];
  const about = [format.counted(tree.tree.length, "link"), ...(tree.closed ? ["closed"] : now)];
  return treeKey(tree, about.filter(Boolean).join(" · "));
}

function receiverRows(transfer, receiver) {
  const { site, rate, error } = receiver;
  const state = transfer.state === "paused" && ACTIVE.includes(receiver.state) ? "paused" : receiver.state;
  const share = progress(transfer, receiver);
  const copies = !transfer.dry_run && !transfer.verify;
  const status = {
    running: () => format.timeLeft(receiver.time_left),
    done: () => (copies ? `done in ${format.duration(receiver.finished - transfer.submitted)}` : "checked"),
  };
  return [
    h(
      "tr",
      { key: site, class: state },
      h("td.name", null, siteLink(site)),
      h("td.wide", null, copies && bar(share, `Progress at ${site}`)),
      h("td.number.share", null, copies && `${Math.floor(share * 100)}%`),
      h("td.number.rate", null, copies && state === "running" && format.rate(rate)),
      h("td.number.status", null, status[state]?.() ?? state),
    ),
    error &&
      error !== transfer.reason &&
      h("tr", { key: `${site}\nerror` }, h("td.error", { colspan: 5 }, error)),
    fileRows(transfer, receiver),
  ];
}
