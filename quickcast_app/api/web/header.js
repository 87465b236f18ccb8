// The top of the page: the controller's vital signs, and the notice when it is in trouble.

import { Unreachable } from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { select, state, update } from "./state.js";
import { agentIsMissed } from "./network.js";
import { icon } from "./widgets.js";

const root = document.documentElement;
if (localStorage.getItem("theme")) root.dataset.theme = localStorage.getItem("theme");

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const isDark = () => (root.dataset.theme ? root.dataset.theme === "dark" : prefersDark.matches);
prefersDark.onchange = () => update();

function switchTheme() {
  const theme = isDark() ? "light" : "dark";
  if ((theme === "dark") === prefersDark.matches) {
    delete root.dataset.theme; // back to following the system
    localStorage.removeItem("theme");
  } else {
    root.dataset.theme = theme;
    localStorage.setItem("theme", theme);
  }
  update();
}

export function header() {
  const { health, network } = state;
  const themeLabel = isDark() ? "Light theme" : "Dark theme";
  return [
    h("h1", null, h("img", { src: "assets/icon.svg", alt: "" }), "QuickCast"),
    health &&
      h(
        "p.about",
        null,
        h("b", null, health.topology),
        ` · scheme ${health.scheme} · on ${health.framework}`,
      ),
    network && h("a.vitals", { href: "#", title: "Show the network's summary" }, vitals(network)),
    h(
      "button.icon",
      { key: "theme", onclick: switchTheme, "aria-label": themeLabel, title: themeLabel },
      icon("theme"),
    ),
    h(
      "button.primary",
      { key: "new", disabled: !network, onclick: () => select({ new: "" }) },
      "New transfer",
    ),
  ];
}

function vitals({ sites, links, mismatches }) {
  const vital = (name, all, isWell, tone) => {
    const well = all.filter(isWell).length;
    return h(
      "span.vital",
      { class: well < all.length && tone },
      h("b", null, `${well}/${all.length}`),
      ` ${name}`,
    );
  };
  const missed = agentIsMissed(sites);
  return [
    mismatches.length > 0 &&
      h("span.vital.bad", null, format.counted(mismatches.length, "wiring mismatch", "wiring mismatches")),
    vital("switches", sites, (site) => site.switch_connected, "bad"),
    vital(
      "links",
      links,
      (link) => link.up && !link.drained,
      links.every((link) => link.up) ? "warn" : "bad",
    ),
    vital("agents", sites, (site) => site.agent_connected, sites.some(missed) && "warn"),
  ];
}

export function notice() {
  const { failure, health, heardAt } = state;
  if (!failure)
    return health?.trouble && h("p", null, h("b", null, "The controller is degraded: "), health.trouble);
  const what =
    failure instanceof Unreachable ? "is unreachable." : `answers with an error: ${failure.message}.`;
  const since = heardAt ? ` What you see is from ${format.clock(heardAt)}.` : "";
  return h("p", null, h("b", null, `The controller ${what}`), `${since} The page keeps trying.`);
}
