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
  delete: false,
  maxDelete: "",
  atomic: false,
  compress: false,
  followLinks: false,
  checksum: false,
  exclude: "", // these three have an item on each line
  files: "",
  basis: "",
  extra: {}, // only a transfer that is sent again has any
};

export let draft = BLANK;
let key = newKey(); // a second click on Send, or a retry after a lost answer, gives the same transfer
let timer = 0;
const fileLists = new Map(); // by transfer, since the controller gives back only their lengths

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

export const canSendAgain = (transfer) => transfer.listed_files == null || fileLists.has(transfer.id);

export function draftFrom(transfer) {
  const { source, receivers, path, dest, size, max_rate, priority, extra } = transfer;
  const { atomic, compress, checksum } = transfer;
  edit({
    source,
    receivers: receivers.map((receiver) => receiver.site),
    generated: path == null,
    path: path ?? "",
    dest: dest === path ? "" : dest,
    size: String(size ?? ""),
    maxRate: String(max_rate ?? ""),
    priority: String(priority),
    delete: transfer.delete,
    maxDelete: String(transfer.max_delete ?? ""),
    atomic,
    compress,
    followLinks: transfer.follow_links,
    checksum,
    exclude: transfer.exclude.join("\n"),
    files: fileLists.get(transfer.id) ?? "",
    basis: transfer.basis.join("\n"),
    extra,
  });
  select({ new: "" });
}

export function isComplete() {
  return Boolean(
    draft.source && draft.receivers.length && (draft.generated ? draft.size.trim() : draft.path),
  );
}

const lines = (text) => text.split("\n").filter((line) => line.trim());

function selection() {
  const files = lines(draft.files);
  const exclude = lines(draft.exclude).filter((line) => !line.startsWith("#"));
  return { exclude, files: files.length ? files : undefined, follow_links: draft.followLinks };
}

function changes() {
  const { atomic, compress, checksum } = draft;
  const limit = draft.delete ? draft.maxDelete.trim() : "";
  // What is not a number goes as it is, to be refused: NaN would travel as null, which is no limit at all.
  const max_delete = /^\d+$/.test(limit) ? Number(limit) : limit || undefined;
  return { delete: draft.delete, max_delete, atomic, compress, checksum, basis: lines(draft.basis) };
}

/** `purpose` may have `dry_run` or `verify`. */
function request(purpose = {}) {
  const { source, receivers, generated, path, dest, size, maxRate, priority, extra } = draft;
  const what = generated
    ? { size }
    : { path, dest: dest || undefined, ...selection(), ...(!purpose.verify && changes()), ...purpose };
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

export async function send(purpose = {}) {
  const { files } = draft;
  const transfer = await act(api.submit(request(purpose), [key, ...Object.keys(purpose)].join("-")));
  if (!transfer) return;
  fileLists.set(transfer.id, files);
  draft = BLANK;
  select({ transfer: transfer.id });
}
