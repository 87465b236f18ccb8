// The selected link: its use each way, and the controls that drain it or change what the controller plans with.

import { act, isWaiting } from "./actions.js";
import * as api from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { directions, linkKey, linkTrouble, mismatchesAt } from "./network.js";
import { setting } from "./setting.js";
import { state } from "./state.js";
import { needing } from "./token.js";
import * as values from "./values.js";
import {
  actionButton,
  badge,
  button,
  columns,
  fact,
  message,
  pair,
  panel,
  siteLink,
  useTable,
} from "./widgets.js";

export function linkPanel(source, target) {
  const link = state.network.links.find((each) => linkKey(each) === linkKey({ source, target }));
  const title = format.linkName(link ?? { source, target });
  if (!link) return panel({ key: "unknown", title }, message("There is no such link."));
  const { text, tone } = linkTrouble(link) ?? { text: "up", tone: "done" };
  const drain = (label, drained, help) =>
    actionButton(label, title, () => api.changeLink(link, { drained }), {
      off: drained === link.drained,
      title: help,
      ...needing("admin"),
    });
  return panel(
    {
      key: `link ${source}\n${target}`,
      title,
      beside: badge(text, tone),
      actions: pair(
        drain("Drain", true, "Move every tree off it"),
        drain("Undrain", false, "Let trees use it"),
      ),
    },
    columns(
      [
        mismatchesAt(source, target).map((text) => message(format.sentence(text), "warn")),
        h("h3", null, "Use, from the port counters"),
        useTable(directions(link)),
        h("dl.facts", null, facts(link)),
      ],
      [h("h3", null, "What the controller plans with"), directions(link).map(capacity), share(link)],
    ),
  );
}

function facts(link) {
  const end = (name, site, port) => fact(name, [siteLink(site), port != null && `, port ${port}`]);
  const allottable = [...new Set([link.allottable, link.allottable_back].map(format.rate))];
  return [
    end("From", link.source, link.source_port),
    end("To", link.target, link.target_port),
    link.delay > 0 && fact("Delay, one way", format.delay(link.delay)),
    !linkTrouble(link) && fact("Left for transfers", allottable.join(", and back ")),
  ];
}

function capacity({ from, to, capacity, filed }) {
  return undoable(format.exactRate(filed), {
    label: `Capacity ${from} → ${to}`,
    name: `the capacity from ${from} to ${to}`,
    shown: format.exactRate(capacity),
    read: values.rate,
    // Only `capacity_back` sets one direction and leaves the other.
    change: (capacity_back) => api.changeLink({ source: to, target: from }, { capacity_back }),
  });
}

function share(link) {
  return undoable(format.exactPercent(link.filed_share), {
    label: "Share for transfers",
    name: `the share of ${format.linkName(link)}`,
    help: "The most of the capacity that transfers may use",
    shown: format.exactPercent(link.share),
    read: values.share,
    change: (share) => api.changeLink(link, { share }),
  });
}

/** A setting, and the way back to the topology file's value. */
function undoable(filed, field) {
  const { label, name, shown, change } = field;
  const undo = () => act(`set ${name} back to ${filed}`, () => change(null), name);
  return h(
    "div.undoable",
    { key: label },
    setting({ ...field, role: "admin" }),
    shown !== filed &&
      button(`Back to ${filed}`, undo, {
        title: "The topology file's value",
        off: isWaiting(name),
        ...needing("admin"),
      }),
  );
}
