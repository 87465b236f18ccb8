// The transfer that is being filled in, and its dry run, which follows every change.

import * as api from "./api.js";
import { act } from "./poll.js";
import { select, setError, state, update } from "./state.js";

const PREVIEW_AFTER_MS = 350;
const BLANK = {
  source: "",
  receivers: [],
  generated: false,
  path: "",
  dest: "",
  size: "",
  maxRate: "",
  priority: "1",
  extra: {}, // only a transfer that is sent again has any
};

export let draft = BLANK;
let key = newKey(); // a second click on Send, or a retry after a lost answer, gives the same transfer
let timer = 0;

function newKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

export function edit(changes) {
  draft = { ...draft, ...changes };
  draft.receivers = [...new Set(draft.receivers)].filter((site) => site !== draft.source);
  key = newKey();
  clearTimeout(timer);
  timer = setTimeout(preview, PREVIEW_AFTER_MS);
  update(isComplete() ? {} : { plan: null, errors: {} });
}

/** For a click on the map: the first site is the source, and a second click takes a site out again. */
export function pick(site) {
  if (!draft.source || site === draft.source) edit({ source: draft.source ? "" : site });
  else if (draft.receivers.includes(site))
    edit({ receivers: draft.receivers.filter((other) => other !== site) });
  else edit({ receivers: [...draft.receivers, site] });
}

export function draftFrom({ source, receivers, path, dest, size, max_rate, priority, extra }) {
  edit({
    source,
    receivers: receivers.map((receiver) => receiver.site),
    generated: path == null,
    path: path ?? "",
    dest: dest === path ? "" : dest,
    size: String(size ?? ""),
    maxRate: String(max_rate ?? ""),
    priority: String(priority),
    extra,
  });
  select({ new: "" });
}

export function isComplete() {
  return Boolean(
    draft.source && draft.receivers.length && (draft.generated ? draft.size.trim() : draft.path),
  );
}

function request() {
  const { source, receivers, generated, path, dest, size, maxRate, priority, extra } = draft;
  const what = generated ? { size } : { path, dest: dest || undefined };
  const max_rate = maxRate.trim() || undefined;
  return { source, receivers, ...what, max_rate, priority: Number(priority), extra };
}

export async function preview() {
  if (!isComplete()) return;
  const asked = draft;
  const [plan, reason] = await api.plan(request()).then(
    (answer) => [answer],
    (error) => [null, error.message],
  );
  if (asked !== draft || !("new" in state.selected)) return;
  update({ plan });
  setError("plan", reason);
}

export async function send() {
  const transfer = await act(api.submit(request(), key));
  if (!transfer) return;
  draft = BLANK;
  select({ transfer: transfer.id });
}
