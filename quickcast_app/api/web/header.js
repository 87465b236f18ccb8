// The top of the page: the controller's vital signs, and the notice when it is in trouble.

import { standIn, Unreachable } from "./api.js";
import { confirm } from "./confirm.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { select, state, update } from "./state.js";
import { allHosts, missedHosts } from "./network.js";
import { forgetToken, needing } from "./token.js";
import { button, icon } from "./widgets.js";

const STAND_IN = "The controller that served this page did not answer, so the page asks its partner";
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
  const { caller, health, network } = state;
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
    network &&
      h("a.vitals", { href: "#", title: "Show the network's summary" }, vitals(network), standby(health)),
    standIn() &&
      h(
        "a.stand-in",
        { href: `${standIn()}/${location.hash}`, title: STAND_IN },
        `through ${new URL(standIn()).host}`,
      ),
    caller?.name && holder(caller),
    h(
      "button.icon",
      { key: "theme", onclick: switchTheme, "aria-label": themeLabel, title: themeLabel },
      icon("theme"),
    ),
    button("New transfer", () => select({ new: "" }), { key: "new", class: "primary", ...needing("send") }),
  ];
}

function holder({ name, role, sites, paths }) {
  const limits = [
    sites.length > 0 && `sites ${sites.join(", ")}`,
    paths.length > 0 && `paths ${paths.join(", ")}`,
  ];
  const detail = [`It has the role ${role}`, ...limits.filter(Boolean)].join("; only the ");
  const change = async () => {
    const question = `You are using the token ${name}`;
    if (await confirm({ question, detail: `${detail}.`, yes: "Use another", no: "Keep it" })) forgetToken();
  };
  return button(name, change, { key: "holder", class: "holder", title: detail });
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
  return [
    mismatches.length > 0 &&
      h("span.vital.warn", null, format.counted(mismatches.length, "wiring mismatch", "wiring mismatches")),
    vital("switches", sites, (site) => site.switch_connected, "bad"),
    vital(
      "links",
      links,
      (link) => link.up && !link.drained,
      links.every((link) => link.up) ? "warn" : "bad",
    ),
    vital("agents", allHosts(), (host) => host.agent_connected, missedHosts().size > 0 && "warn"),
  ];
}

function standby({ has_standby }) {
  return (
    has_standby != null &&
    h("span.vital", { class: !has_standby && "warn" }, has_standby ? "standby ready" : "no standby")
  );
}

export function notice() {
  const { failure, late, health, heardAt } = state;
  const line = (tone, headline, rest) => h("p", { class: tone }, h("b", null, headline), rest);
  const since = heardAt ? ` What you see is from ${format.moment(heardAt)}.` : "";
  if (failure) {
    const what =
      failure instanceof Unreachable ? "is unreachable." : `answers with an error: ${failure.message}.`;
    return line("bad", `The controller ${what}`, `${since} The page keeps trying.`);
  }
  if (late) return line("warn", "Waiting for the controller.", since);
  return health?.trouble && line("bad", "The controller is degraded: ", health.trouble);
}
