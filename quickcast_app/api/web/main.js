// Joins the parts: draws them when the state changes, and follows the address and the page's own keys.

import { render } from "./dom.js";
import { preview } from "./draft.js";
import { formPanel } from "./form-panel.js";
import { header, notice } from "./header.js";
import { linkPanel } from "./link-panel.js";
import { drawMap } from "./map.js";
import { networkPanel } from "./network-panel.js";
import { refresh } from "./poll.js";
import { sitePanel } from "./site-panel.js";
import { onChange, outward, readAddress, select, state, update } from "./state.js";
import { transferList } from "./transfer-list.js";
import { transferPanel } from "./transfer-panel.js";

const part = (id) => document.getElementById(id);
let moved = false; // whether the selection has changed since the last drawing

function panel() {
  const { transfer, site, to } = state.selected;
  if ("new" in state.selected) return formPanel();
  if (site) return to ? linkPanel(site, to) : sitePanel(site);
  return transfer ? transferPanel() : networkPanel();
}

onChange(() => {
  document.body.classList.toggle("stale", Boolean(state.failure));
  render(part("header"), header());
  render(part("notice"), notice());
  if (!state.network) return;
  document.title = `${state.network.name} · QuickCast`;
  const focused = document.activeElement;
  render(part("list"), transferList());
  render(part("panel"), panel());
  drawMap();
  if (moved && !part("list").contains(document.activeElement)) {
    (part("panel").querySelector("[data-first]") ?? part("panel")).focus();
  } else if (!focused.isConnected) {
    part("panel").focus({ preventScroll: true }); // or the next Tab would start from the top of the page
  }
  moved = false;
});

addEventListener("hashchange", () => {
  const selected = readAddress();
  const transfer = selected.transfer === state.transfer?.id ? state.transfer : null;
  moved = true;
  update({ selected, transfer, files: null, groups: null, plan: null, errors: {}, spotlight: null });
  if ("new" in selected) preview();
  refresh();
});

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || part("token").open) return;
  const typing = event.target.matches("input, select, textarea");
  if (event.key === "Escape" && !event.target.matches("[type=search]")) select(outward());
  else if (event.key === "n" && !typing) select({ new: "" });
  else if (event.key === "/" && !typing) part("find")?.focus();
  else return;
  event.preventDefault();
});

document.addEventListener("visibilitychange", () => document.hidden || refresh());
update();
refresh();
