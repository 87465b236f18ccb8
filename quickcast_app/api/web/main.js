// Joins the parts: draws them when the state changes, and follows the address and the page's own keys.

import { forgetSeenErrors } from "./actions.js";
import "./clicks.js";
import { render } from "./dom.js";
import { focusPanel, keepingFocus, revealPanel } from "./focus.js";
import { formPanel } from "./form-panel.js";
import { header, notice } from "./header.js";
import { linkPanel } from "./link-panel.js";
import { drawMap } from "./map.js";
import { networkPanel } from "./network-panel.js";
import { refresh } from "./poll.js";
import { forgetReadings } from "./readings.js";
import { sitePanel } from "./site-panel.js";
import { isComposing, onChange, outward, readAddress, select, state, update } from "./state.js";
import { may } from "./token.js";
import { transferList } from "./transfer-list.js";
import { transferPanel } from "./transfer-panel.js";

const part = (id) => document.getElementById(id);
let moved = false; // whether the selection has changed since the last drawing

function panel() {
  const { transfer, site, to } = state.selected;
  if (isComposing()) return formPanel();
  if (site) return to ? linkPanel(site, to) : sitePanel(site);
  return transfer ? transferPanel() : networkPanel();
}

onChange(() => {
  document.body.classList.toggle("stale", Boolean(state.failure));
  document.body.classList.toggle("composing", isComposing());
  render(part("header"), header());
  render(part("notice"), notice());
  if (!state.network) return;
  document.title = `${state.network.name} · QuickCast`;
  keepingFocus(part("list"), () => render(part("list"), transferList()));
  keepingFocus(part("panel"), () => render(part("panel"), panel()));
  drawMap();
  if (!moved) return;
  moved = false;
  if (isComposing() || !part("list").contains(document.activeElement)) focusPanel();
  revealPanel();
});

addEventListener("hashchange", () => {
  const selected = readAddress();
  const transfer = selected.transfer === state.transfer?.id ? state.transfer : null;
  moved = true;
  forgetReadings();
  forgetSeenErrors();
  update({ selected, transfer, missing: null, files: null, spotlight: null });
  refresh();
});

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented) return;
  if (document.querySelector("dialog[open]")) return;
  const typing = event.target.matches("input, select, textarea");
  if (event.key === "Escape" && !event.target.matches("[type=search]")) select(outward());
  else if (event.key === "n" && !typing && may("send")) select({ new: "" });
  else if (event.key === "/" && !typing) part("find")?.focus();
  else return;
  event.preventDefault();
});

document.addEventListener("visibilitychange", () => document.hidden || refresh());
update();
refresh();
