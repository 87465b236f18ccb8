// Small pieces that several panels use.

import { act, dismiss, isWaiting } from "./actions.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { siteOf } from "./network.js";
import { addressOf, ofLink, ofSite, outward, select, state, update } from "./state.js";

const TIME_TO_DECIDE = 30; // seconds; the controller's `earliest` fits only if it is asked for at once
const ICONS = {
  close: "M4 4l8 8M12 4l-8 8",
  plus: "M3 8h10M8 3v10",
  minus: "M3 8h10",
  fit: "M2.5 6V2.5H6M10 2.5h3.5V6M13.5 10v3.5H10M6 13.5H2.5V10",
  theme: "M13.5 9.5A5.8 5.8 0 0 1 6.5 2.5a5.8 5.8 0 1 0 7 7z",
  grow: "M4 6l4 4 4-4",
  shrink: "M4 10l4-4 4 4",
};

export const icon = (name) =>
  h("svg.glyph", { viewBox: "0 0 16 16", "aria-hidden": true }, h("path", { d: ICONS[name] }));

export const iconButton = (name, label, onclick) =>
  h("button.icon", { type: "button", onclick, "aria-label": label, title: label }, icon(name));

/** It does nothing while it is `off` or `busy`. */
export function button(label, onclick, { off = false, busy = false, ...props } = {}) {
  return h(
    "button",
    { type: "button", onclick, "aria-disabled": off || busy, "aria-busy": busy, ...props },
    label,
  );
}

/** Its label is a verb, and `subject` is what that is done to. */
export function actionButton(label, subject, request, props) {
  const what = `${label.toLowerCase()} ${subject}`;
  return button(label, () => act(what, request), { busy: isWaiting(what), ...props });
}

/** A button for a deadline that would do: the first whole minute that will still fit when it is pressed. */
export function offer(earliest, take) {
  const time = Math.ceil((earliest + TIME_TO_DECIDE) / 60) * 60;
  return take && earliest > Date.now() / 1000 && button(`Use ${format.dated(time)}`, () => take(time));
}

/** Opposites have a button each, so that a second click cannot undo the first. */
export const pair = (...buttons) => h("div.pair", { role: "group" }, buttons);

export const badge = (text, tone = text) => h("span.badge", { class: tone }, text);
export const siteLink = (name) => h("a", { href: addressOf(ofSite(siteOf(name))) }, name);
export const hostLink = (name) =>
  h("span.host", null, siteLink(name), siteOf(name) !== name && h("span.quiet", null, ` in ${siteOf(name)}`));
export const message = (text, tone = "bad", ...buttons) =>
  text && h("p.message", { class: tone, role: "status" }, h("span", null, text), buttons);
export const fact = (name, value) => h("div", { key: name }, h("dt", null, name), h("dd", null, value));

export function bar(share, label, props) {
  const now = Math.floor(Math.min(1, share) * 100);
  return h("span.bar", {
    role: "progressbar",
    "aria-label": label,
    "aria-valuenow": now,
    "--share": Math.min(1, share),
    ...props,
  });
}

/** A panel: its title, what stands beside that, its buttons, its body, and what stays below that. */
export function panel({ key, title, beside, actions, footer, closable = true }, ...body) {
  return h(
    "article",
    { key },
    h(
      "header",
      null,
      h("h2", null, title),
      h("div.beside", null, beside),
      h("div.actions", null, actions),
      closable && iconButton("close", "Close", () => select(outward())),
    ),
    body,
    h("footer", { key: "footer" }, state.actions.map(outcome), footer),
  );
}

function outcome({ what, topic, error, earliest, takeDeadline }) {
  if (!error)
    return h("p.message.waiting", { key: what, role: "status" }, `Waiting for the controller to ${what}…`);
  const close = iconButton("close", "Dismiss", () => dismiss(topic));
  return h(
    "p.message.bad.refusal",
    { key: error, role: "alert" },
    h("span", null, format.sentence(error)),
    offer(earliest, takeDeadline),
    close,
  );
}

export const columns = (...both) =>
  h(
    "div.columns",
    { key: "body" },
    both.map((side) => h("div", null, side)),
  );

export function table(headers, rows, props) {
  const heading = (text) =>
    h("th", { scope: "col", class: text.startsWith(">") && "number" }, text.replace(">", ""));
  return h("table", props, h("thead", null, h("tr", null, headers.map(heading))), h("tbody", null, rows));
}

/** Directions of links, each with its measured use against its capacity. Other traffic is the grey part. */
export function useTable(directions, nameOf = ({ from, to }) => `${from} → ${to}`) {
  const rows = directions.map((direction) => useRows(direction, nameOf(direction)));
  return h("table", { key: "use" }, h("tbody", null, rows));
}

function useRows(direction, name) {
  const { link, from, to, use, other, load } = direction;
  const owners = format.owners(direction);
  const meter = bar(load, `Use from ${from} to ${to}`, {
    "--other": format.percent(owners ? other / use : 0),
  });
  return [
    h(
      "tr",
      { key: JSON.stringify([from, to]) },
      h("td.name", null, h("a", { href: addressOf(ofLink(link)) }, name)),
      h("td.wide", null, link.up ? meter : badge("down", "bad")),
      h("td.number", null, use == null ? "" : format.percent(load)),
      h("td.number.quiet", null, format.use(direction)),
    ),
    owners &&
      h("tr.owners", { key: JSON.stringify([from, to, "owners"]) }, h("td.quiet", { colspan: 4 }, owners)),
  ];
}

/** The key to a tree's colour. Pointing at it, or focusing it, picks that tree out on the map. */
export function treeKey(tree, text, title) {
  const show = () => update({ spotlight: tree.key });
  const hide = () => update({ spotlight: null });
  const events = { onpointerenter: show, onfocus: show, onpointerleave: hide, onblur: hide };
  return h(
    "span.tree-key",
    {
      key: tree.key,
      title,
      tabindex: text ? 0 : null,
      class: [tree.dashed && "dashed", tree.closed && "closed"],
      "--colour": tree.colour,
      ...events,
    },
    text,
  );
}
