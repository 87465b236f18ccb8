// The form for a new transfer, above the plan that it would get.

import { isWaiting } from "./actions.js";
import { h } from "./dom.js";
import { ALL, applies, chooseAll, chosenHosts, compose, draft, edit, plan } from "./draft.js";
import { problems, receiverPicker, remove, send, SENDING, setDeadline } from "./draft.js";
import { briefs, FIELDS } from "./fields.js";
import * as format from "./format.js";
import { allNames, hasHosts, hostsOf, siteOf } from "./network.js";
import { planView } from "./plan.js";
import { state } from "./state.js";
import { mayUse } from "./token.js";
import { button, icon, message, panel } from "./widgets.js";

const SECTIONS = {
  "Choosing files": ["exclude", "files", "follow_links"],
  Mirroring: ["delete", "max_delete", "atomic", "checksum"],
  "Sending less": ["compress", "from_any", "basis"],
  More: ["notify", "extra"],
};

export function formPanel() {
  const { request, mistakes } = compose();
  const shown = problems();
  const fields = (...keys) => keys.filter((key) => applies(key)).map((key) => field(key, shown[key]));
  const section = ([title, keys]) =>
    fields(...keys).length > 0 &&
    h(
      "details",
      { key: title, class: keys.some((key) => shown[key]) && "bad" },
      h("summary", null, title, h("span.quiet", null, briefs(request, keys).join(", "))),
      h("div.fields", null, fields(...keys)),
    );
  const onsubmit = (event) => {
    event.preventDefault();
    start();
  };
  const form = h(
    "form",
    { id: "draft", onsubmit },
    h("div.fields", null, sourceField(shown.source)),
    receiversField(shown.receivers),
    h("div.fields", null, kindField(), fields("path", "size")),
    h("div.fields", null, fields("dest", "label")),
    note(request.path && request.dest !== draft.dest && request.dest, (dest) => `It is saved as ${dest}`),
    h("div.fields", null, fields("deadline", "priority", "max_rate")),
    note(
      request.deadline,
      (time) => `By ${format.fullTime(time)}, in ${format.duration(time - Date.now() / 1000)}`,
    ),
    Object.entries(SECTIONS).map(section),
  );
  const unlimited = request.delete && request.max_delete == null && !mistakes.max_delete;
  const footer = [
    unlimited && message("It will delete with no limit. A dry run lists what would go.", "warn"),
    h("div.buttons", { key: "buttons" }, buttons()),
  ];
  return panel(
    { key: "new", title: "New transfer", footer },
    h("div.form", { key: "body" }, form, planSection(Object.keys(shown).length > 0)),
  );
}

/** Says what a field's text is taken to mean. */
const note = (value, words) => value && h("p.note", null, words(value));

function start(purpose) {
  if (send(purpose)) return;
  queueMicrotask(() => {
    const wrong = document.querySelector("#draft [aria-invalid=true]");
    wrong?.closest("details")?.setAttribute("open", "");
    wrong?.focus();
  });
}

function buttons() {
  const busy = isWaiting(SENDING);
  const look = (label, title, purpose) =>
    !draft.generated && button(label, () => start(purpose), { title, off: busy });
  return [
    look("Verify", "Read every byte at both ends, and list the differences", { verify: true }),
    look("Dry run", "List what each receiver would get and lose", { dry_run: true }),
    button("Send", null, { type: "submit", form: "draft", class: "primary", busy }),
  ];
}

function planSection(mistaken) {
  const reading = plan();
  const proviso = !draft.generated && "if the receivers hold none of it";
  const absent = mistaken
    ? "It shows once the marked fields are mended."
    : "It shows here and on the map once the form is filled in. You can click the sites on the map, the source first.";
  return h(
    "section.plan",
    { "aria-label": "The plan" },
    h("h3", null, "The plan, if it were sent now"),
    reading ? planView(reading, { proviso, takeDeadline: setDeadline }) : h("p.quiet", null, absent),
  );
}

/** The label and the problem around a control, which `control` makes from the properties that tie them to it. */
function labelled({ key, label, help, problem, kind }, control) {
  const id = `field-${key}`;
  const ties = { id, "aria-invalid": Boolean(problem), "aria-describedby": problem && `${id}-problem` };
  return h(
    "div.field",
    { key, class: kind, title: help },
    h("label", { for: id }, label),
    control(ties),
    problem && h("p.problem", { id: `${id}-problem`, role: "alert" }, format.sentence(problem)),
  );
}

const bound = (key) => ({ value: draft[key], oninput: (event) => edit({ [key]: event.target.value }) });

function field(key, problem) {
  const { paths } = state.caller;
  const { kind } = FIELDS[key];
  const hint = key === "path" && paths.length ? `in ${paths.join(" or ")}` : FIELDS[key].hint;
  const typed = {
    ...bound(key),
    placeholder: hint,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
  };
  const ticked = {
    type: "checkbox",
    checked: draft[key],
    oninput: (event) => edit({ [key]: event.target.checked }),
  };
  return labelled({ ...FIELDS[key], key, problem }, (ties) =>
    h(kind === "lines" ? "textarea" : "input", { ...ties, ...(kind === "tick" ? ticked : typed) }),
  );
}

function sourceField(problem) {
  const option = (name) =>
    h("option", { key: name, value: name }, siteOf(name) === name ? name : `${name} in ${siteOf(name)}`);
  // A site with several hosts is here only after a click on the map, until one of them is chosen.
  const isOffered = (name) => name === draft.source || (hostsOf(name)[0] === name && mayUse(name));
  const options = allNames().filter(isOffered).map(option);
  return labelled({ ...FIELDS.source, key: "source", problem }, (ties) =>
    h(
      "select",
      { ...ties, ...bound("source"), "data-first": true },
      h("option", { value: "" }, hasHosts() ? "Choose a host" : "Choose a site"),
      options,
    ),
  );
}

function kindField() {
  const oninput = (event) => edit({ generated: event.target.value === "true" });
  return labelled({ key: "generated", label: "What" }, (ties) =>
    h(
      "select",
      { ...ties, value: String(draft.generated), oninput },
      h("option", { value: "false" }, "A file or folder"),
      h("option", { value: "true" }, "Generated data"),
    ),
  );
}

function receiversField(problem) {
  const chip = (text, onclick) =>
    h(
      "button.chip",
      { key: text, type: "button", "aria-label": `Remove ${text}`, onclick },
      text,
      icon("close"),
    );
  const withCount = (name) => {
    const { length } = hostsOf(name).filter((host) => host !== draft.source);
    return hostsOf(name).length > 1 ? `${name} (${format.counted(length, "host")})` : name;
  };
  const toAll = draft.receivers === ALL;
  const chips = toAll
    ? chip(`All with an agent (${chosenHosts().size})`, () => edit({ receivers: [] }))
    : draft.receivers.map((name) => chip(withCount(name), () => remove(name)));
  const all = button("All", chooseAll, {
    key: "\nall",
    title: "Every other host whose agent is connected",
    class: "plain",
    off: toAll,
  });
  return labelled({ key: "receivers", label: "To", problem }, (ties) => {
    const [input, suggestions] = receiverPicker.view({
      ...ties,
      key: "input",
      placeholder: hasHosts() ? "Add sites or hosts" : "Add sites",
      onblur: () => receiverPicker.accept(),
    });
    return h("div.picker", null, chips, input, all, suggestions);
  });
}
