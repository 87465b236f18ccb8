// Small pieces that several panels use.

import { h } from "./dom.js";
import * as format from "./format.js";
import { addressOf, ofLink, ofSite, outward, select, state, update } from "./state.js";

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

export const badge = (text, tone = text) => h("span.badge", { class: tone }, text);
export const siteLink = (name) => h("a", { href: addressOf(ofSite(name)), title: name }, name);
export const message = (text, tone = "bad") => text && h("p.message", { class: tone, role: "status" }, text);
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

/** A panel: its title, what stands beside that, its buttons, and its body. */
export function panel({ key, title, beside, actions, closable = true }, ...body) {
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
    h("div.messages", null, message(state.errors.action)),
    body,
  );
}

export function table(headers, rows, props) {
  const heading = (text) =>
    h("th", { scope: "col", class: text.startsWith(">") && "number" }, text.replace(">", ""));
  return h("table", props, h("thead", null, h("tr", null, headers.map(heading))), h("tbody", null, rows));
}

/** One direction of a link, with its measured use against its capacity. Other traffic is the grey part. */
export function useRow(direction, name = `${direction.from} → ${direction.to}`) {
  const { link, from, to, use, other, load } = direction;
  const owners = format.owners(direction);
  const meter = bar(load, `Use from ${from} to ${to}`, { "--other": format.percent(owners ? other / use : 0) });
  return [
    h(
      "tr",
      { key: JSON.stringify([from, to]) },
      h("td.name", null, h("a", { href: addressOf(ofLink(link)), title: name }, name)),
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
      class: tree.dashed && "dashed",
      "--colour": tree.colour,
      ...events,
    },
    text,
  );
}

export function priorityInput(props) {
  const limits = { type: "number", min: 0.001, max: 1000, step: "any", required: true };
  const title = "Its weight where transfers compete for a link: 2 gets twice the rate of 1";
  return h("label.priority", { title }, "Priority", h("input", { ...limits, ...props }));
}
