// The transfer that is being filled in: the text of its fields, the request that they make, and its plan.

import { act, dismiss } from "./actions.js";
import * as api from "./api.js";
import { FIELDS } from "./fields.js";
import * as format from "./format.js";
import { allHosts, allNames, conditions, hostsOf } from "./network.js";
import { dryRunPlan, PLAN_FRESH_MS } from "./plan.js";
import { read } from "./readings.js";
import { SitePicker } from "./site-picker.js";
import { select, state, update } from "./state.js";
import { timeText } from "./times.js";
import { mayUse } from "./token.js";
import { Mistake } from "./values.js";

const PLAN = { afterMs: 300, freshMs: PLAN_FRESH_MS };
const PAUSE_MS = 900; // in typing, after which a field's mistake is pointed out
export const ALL = "all";
export const SENDING = "sending"; // the topic of the form's actions
const FOR_PATHS = ["path", "dest", "exclude", "files", "follow_links"];
const FOR_COPIES = ["delete", "max_delete", "atomic", "checksum", "compress", "from_any", "basis"];
const BLANK = {
  ...Object.fromEntries(Object.entries(FIELDS).map(([key, { kind }]) => [key, kind === "tick" ? false : ""])),
  receivers: [], // or ALL
  generated: false,
};

export let draft = BLANK;
let tried = false; // to send it, so empty fields that are needed count as mistakes
let typingIn = [];
let pause = 0;
let idempotencyKey = ""; // a retry after a lost answer gives the same transfer
const requests = new Map(); // by transfer, since the controller gives back no `files`, nor a dry run's deadline

export function edit(changes) {
  draft = { ...draft, ...changes };
  if ("deadline" in changes) draft.deadlineTypedAt = Date.now() / 1000;
  if (draft.receivers !== ALL) draft.receivers = draft.receivers.filter((name) => receiving(name).length);
  idempotencyKey = crypto.getRandomValues(new Uint32Array(4)).join("-");
  typingIn = Object.keys(changes);
  clearTimeout(pause);
  pause = setTimeout(() => {
    typingIn = [];
    update();
  }, PAUSE_MS);
  dismiss(SENDING);
}

export const setDeadline = (time) => edit({ deadline: timeText(time) });

// Sites and hosts. The source is a host, and a receiver may be a site, which means its hosts but for the source

const receiving = (name) => hostsOf(name).filter((host) => host !== draft.source);
const withAgents = () =>
  allHosts()
    .filter((host) => host.agent_connected)
    .flatMap(({ name }) => receiving(name));
const chosenNames = () => (draft.receivers === ALL ? withAgents() : draft.receivers);

export const chosenHosts = () => new Set(chosenNames().flatMap(receiving));

/** For a token with limits, it means all of that token's hosts. */
export function chooseAll() {
  edit({ receivers: state.caller.sites.length ? withAgents().filter(mayUse) : ALL });
}

const without = (hosts) =>
  chosenNames().flatMap((name) => {
    const left = receiving(name).filter((host) => !hosts.includes(host));
    return left.length < receiving(name).length ? left : name;
  });

export const remove = (name) => edit({ receivers: without(hostsOf(name)) });
const add = (name) => edit({ receivers: [...without(hostsOf(name)), name] });

/** A test of whether a name would add a host. */
function isNew() {
  const chosen = chosenHosts();
  return (name) => receiving(name).some((host) => !chosen.has(host));
}

export const receiverPicker = new SitePicker({
  id: "field-receivers",
  names: () => [...new Set([...allNames(), ALL])],
  suggested: (names) => names.filter(isNew()).filter((name) => name !== ALL && hostsOf(name).every(mayUse)),
  take(name) {
    if (!receiving(name).length) return `“${name}” is the source`;
    if (!allNames().includes(name)) chooseAll();
    else if (isNew()(name)) add(name);
  },
});

/** For a click on the map: the first site is the source, and a second click takes a site out again. */
export function pick(name) {
  const usable = hostsOf(name).filter(mayUse);
  if (name === draft.source || !receiving(name).length) edit({ source: "" });
  else if (!draft.source && usable.length) edit({ source: usable.length > 1 ? name : usable[0] });
  else if (isNew()(name)) add(name);
  else remove(name);
}

// The request

export function applies(key, { verify } = {}) {
  if (key === "size") return draft.generated;
  if (key === "deadline") return !verify;
  if (key === "max_delete" && !draft.delete) return false;
  if (FOR_COPIES.includes(key)) return !draft.generated && !verify;
  return !(draft.generated && FOR_PATHS.includes(key));
}

/** `purpose` may have `dry_run` or `verify`. `mistakes` and `gaps` say, by key, what keeps it from being sent. */
export function compose(purpose = {}) {
  const [request, mistakes, gaps] = [{ receivers: draft.receivers, ...purpose }, {}, {}];
  for (const [key, { read = (value) => value, needed }] of Object.entries(FIELDS)) {
    if (!applies(key, purpose)) continue;
    try {
      if (draft[key] === true || (draft[key] && draft[key].trim())) request[key] = read(draft[key], draft);
      else if (needed) gaps[key] = needed;
    } catch (error) {
      if (!(error instanceof Mistake)) throw error;
      mistakes[key] = error.message;
    }
  }
  const barred = [...chosenHosts()].filter((host) => !mayUse(host));
  if (receiverPicker.problem) mistakes.receivers = receiverPicker.problem;
  else if (barred.length) mistakes.receivers = `your token may not use ${format.names(barred)}`;
  else if (!draft.receivers.length) gaps.receivers = "add a site to send to";
  return { request, mistakes, gaps, ready: !Object.keys({ ...mistakes, ...gaps }).length };
}

/** What to point out now, by key. */
export function problems() {
  const { mistakes, gaps } = compose();
  const settled = Object.entries(mistakes).filter(([key]) => key === "receivers" || !typingIn.includes(key));
  return { ...(tried && gaps), ...Object.fromEntries(settled) };
}

/** A reading, which follows the draft and the network. Null while the draft makes no request. */
export function plan() {
  const { request, ready } = compose();
  return ready ? read("plan", [request, conditions()], () => api.plan(request), PLAN) : null;
}

/** Returns false if the draft has problems, which are then all pointed out. */
export function send(purpose = {}) {
  receiverPicker.accept();
  const { request, ready } = compose(purpose);
  [tried, typingIn] = [!ready, []];
  if (ready) submit(request, [idempotencyKey, ...Object.keys(purpose)].join("-"));
  return ready;
}

async function submit(request, key) {
  const sent = draft;
  const transfer = await act("start the transfer", () => api.submit(request, key), SENDING, setDeadline);
  if (!transfer) return;
  requests.set(transfer.id, request);
  if (draft === sent) draft = BLANK;
  select({ transfer: transfer.id });
}

// Sending again

export const canSendAgain = (transfer) => transfer.listed_files == null || requests.has(transfer.id);

export function draftFrom(transfer) {
  const { path, dest, size, receivers } = transfer;
  const [generated, sent] = [path == null, requests.get(transfer.id)];
  const request = {
    ...transfer,
    dest: dest === path ? null : dest?.replace(/\/+$/, ""),
    size: generated ? size : null,
    files: sent?.files,
    deadline: transfer.dry_run ? (sent ?? dryRunPlan(transfer)?.answer)?.deadline : transfer.deadline,
  };
  const field = ([key, { kind, text = String }]) => {
    if (request[key] == null) return [key, BLANK[key]];
    return [key, kind === "tick" ? request[key] : text(request[key])];
  };
  const fields = Object.fromEntries(Object.entries(FIELDS).map(field));
  receiverPicker.clear();
  edit({ ...fields, generated, receivers: receivers.map((receiver) => receiver.site) });
  select({ new: "" });
}
