// The form for a new transfer, beside the plan that it would get.

import { h } from "./dom.js";
import { draft, edit, isComplete, pick, send } from "./draft.js";
import * as format from "./format.js";
import { state } from "./state.js";
import { coloured } from "./trees.js";
import { icon, message, panel, priorityInput, treeKey } from "./widgets.js";

const bound = (name) => ({ value: draft[name], oninput: (event) => edit({ [name]: event.target.value }) });

const field = (label, name, placeholder) =>
  h(
    "label",
    { key: name },
    label,
    h("input", { ...bound(name), placeholder, autocomplete: "off", spellcheck: "false" }),
  );

const list = (label, name, placeholder) =>
  h("label", { key: name }, label, h("textarea", { ...bound(name), placeholder, spellcheck: "false" }));

const tick = (label, name) =>
  h(
    "label.tick",
    { key: name },
    h("input", {
      type: "checkbox",
      checked: draft[name],
      onchange: (event) => edit({ [name]: event.target.checked }),
    }),
    label,
  );

const MIRRORING = ["delete", "atomic", "compress", "followLinks", "checksum", "exclude", "files", "basis"];

export function formPanel() {
  const look = (label, title, purpose) =>
    !draft.generated && h("button", { title, disabled: !isComplete(), onclick: () => send(purpose) }, label);
  const onsubmit = (event) => {
    event.preventDefault();
    send();
  };
  return panel(
    {
      key: "new",
      title: "New transfer",
      beside: "Choose the sites here, or click them on the map: the source first.",
      actions: [
        look("Verify", "Read every byte at both ends, and list the differences", { verify: true }),
        look("Dry run", "List what each receiver would get and lose", { dry_run: true }),
        h("button.primary", { form: "draft", disabled: !isComplete() }, "Send"),
      ],
    },
    h(
      "div.columns",
      { key: "body" },
      h("form", { id: "draft", onsubmit }, siteFields(), contentFields(), mirrorFields()),
      h("div.plan", { "aria-live": "polite" }, h("h3", null, "The plan, if it were sent now"), plan()),
    ),
  );
}

function siteFields() {
  const { sites } = state.network;
  const options = (some) => some.map(({ name }) => h("option", { key: name, value: name }, name));
  const free = sites.filter(({ name }) => name !== draft.source && !draft.receivers.includes(name));
  const withAgents = sites.filter((site) => site.agent_connected).map((site) => site.name);
  const add = ({ target }) => {
    if (!free.some(({ name }) => name === target.value)) return;
    edit({ receivers: [...draft.receivers, target.value] });
    target.value = "";
  };
  const adder = {
    list: "free-sites",
    placeholder: "Add a site",
    autocomplete: "off",
    onchange: add,
    onkeydown(event) {
      if (event.key !== "Enter" || !event.target.value) return;
      event.preventDefault();
      add(event);
    },
  };
  const chip = (site) =>
    h(
      "button.chip",
      { key: site, type: "button", "aria-label": `Remove ${site}`, onclick: () => pick(site) },
      site,
      icon("close"),
    );
  return [
    h(
      "div.fields",
      null,
      h(
        "label",
        null,
        "From",
        h(
          "select",
          { ...bound("source"), "data-first": true },
          h("option", { value: "" }, "Choose a site"),
          options(sites),
        ),
      ),
      h("label", null, "To", h("input", adder)),
      h("datalist", { id: "free-sites" }, options(free)),
      h("button", { type: "button", onclick: () => edit({ receivers: withAgents }) }, "All with an agent"),
    ),
    h("div.chips", null, draft.receivers.map(chip)),
  ];
}

function contentFields() {
  const kind = {
    value: String(draft.generated),
    oninput: (event) => edit({ generated: event.target.value === "true" }),
  };
  const kinds = [
    h("option", { value: "false" }, "A file or folder"),
    h("option", { value: "true" }, "Generated data"),
  ];
  return [
    h(
      "div.fields",
      null,
      h("label", null, "What", h("select", kind, kinds)),
      draft.generated ? field("Size", "size", "such as 50MB") : field("Path", "path", "in the source's root"),
      !draft.generated && field("Save as", "dest", "the same path"),
    ),
    h("div.fields", null, priorityInput(bound("priority")), field("Rate limit", "maxRate", "no limit")),
  ];
}

function mirrorFields() {
  if (draft.generated) return null;
  const inUse = MIRRORING.filter((name) => draft[name]).length;
  const unlimited = draft.delete && !draft.maxDelete.trim();
  return [
    h(
      "details",
      null,
      h("summary", null, "Mirroring", inUse > 0 && h("b", null, ` · ${format.counted(inUse, "option")} set`)),
      h(
        "div.ticks",
        null,
        tick("Delete what the source lacks", "delete"),
        tick("Change it all in one step", "atomic"),
        tick("Compress", "compress"),
        tick("Follow links", "followLinks"),
        tick("Read unchanged files too", "checksum"),
      ),
      h("div.fields", null, draft.delete && field("Delete at most", "maxDelete", "no limit")),
      h(
        "div.fields",
        null,
        list("Exclude", "exclude", "*.log"),
        list("Only these paths", "files", "all of them"),
        list("Reuse from", "basis", "other paths there"),
      ),
    ),
    unlimited && message("It will delete with no limit. A dry run lists what would go.", "warn"),
  ];
}

function plan() {
  const { plan, errors } = state;
  if (!plan)
    return (
      message(errors.plan) ?? h("p.quiet", null, "It shows here and on the map once the form is filled in.")
    );
  const time = (seconds) => (seconds == null ? "no rate for now" : `about ${format.duration(seconds)}`);
  const partition = ({ name, receivers, trees, duration }) =>
    h(
      "li",
      null,
      h("p", null, h("b", null, name), `, ${time(duration)}: `, h("span.quiet", null, receivers.join(", "))),
      trees.map((tree) =>
        treeKey(tree, `${format.counted(tree.tree.length, "link")} · ${format.rate(tree.rate)}`),
      ),
    );
  const waiting = Map.groupBy(Object.keys(plan.waiting), (site) => plan.waiting[site]);
  return [
    plan.duration != null &&
      h(
        "p.estimate",
        null,
        `${format.size(plan.size)} in `,
        h("b", null, time(plan.duration)),
        `, by ${format.clock(state.overview.now + plan.duration)}`,
        !draft.generated && h("span.quiet", null, ", if the receivers hold none of it"),
      ),
    h("ul", null, coloured(plan.partitions).map(partition)),
    [...waiting].map(([reason, sites]) => message(`${sites.join(", ")}: ${reason}`, "warn")),
  ];
}
