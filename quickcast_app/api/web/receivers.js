// A transfer's receivers, under the partitions that serve them.

import { h } from "./dom.js";
import { fileRows } from "./files.js";
import * as format from "./format.js";
import { ACTIVE } from "./state.js";
import { homes, partitionsOf, progress } from "./trees.js";
import { bar, hostLink, treeKey } from "./widgets.js";

export function receiverTable(transfer) {
  const partitions = partitionsOf(transfer);
  const home = homes(partitions);
  const members = Map.groupBy(transfer.receivers, ({ site }) => home.get(site));
  const section = (key, heading, partition) =>
    h(
      "tbody",
      { key, "--colour": partition?.colour },
      heading && h("tr", null, h("th", { colspan: 5, scope: "rowgroup" }, heading)),
      members.get(partition)?.map((receiver) => receiverRows(transfer, receiver)),
    );
  const heading = (partition) => {
    const guests = partition.receivers.filter((site) => home.get(site) !== partition);
    const also = guests.length > 0 && h("p", null, `also sends to ${format.names(guests)}, from the end`);
    return [h("b", null, partition.name), partition.trees.map(treeAbout), also];
  };
  return h(
    "table.receivers",
    { key: "receivers", "aria-label": "Receivers" },
    partitions.map((partition) => section(partition.name, heading(partition), partition)),
    members.has(undefined) && section("rest", partitions.length > 0 && h("b", null, "On no tree")),
  );
}

function treeAbout(tree) {
  const now = [
    tree.rate > 0 && format.rate(tree.rate),
    tree.loss >= 0.005 && `${format.percent(tree.loss)} lost`,
  ];
  const about = [format.extent(tree.tree), ...(tree.closed ? ["closed"] : now)];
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
      h("td.name", null, hostLink(site)),
      h("td.wide", null, copies && bar(share, `Progress at ${site}`)),
      h("td.number.share", null, copies && `${Math.floor(share * 100)}%`),
      h("td.number.rate", null, copies && state === "running" && format.rate(rate)),
      h("td.number.status", null, status[state]?.() ?? state),
    ),
    error &&
      error !== transfer.reason &&
      h("tr", { key: `${site}\nerror` }, h("td.error", { colspan: 5 }, format.inThisZone(error))),
    fileRows(transfer, receiver),
  ];
}
