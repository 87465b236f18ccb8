// Keeps the state fresh: one round of requests at a time, about once a second, while the tab can be seen.

import * as api from "./api.js";
import { setError, state, update } from "./state.js";
import { askForToken } from "./token.js";

const INTERVAL_MS = 1000;
const LONGEST_PAUSE_MS = 3000;
const PAGE = 50;
const CHART_SAMPLES = 600;

let timer = 0;
let round = 0;

export async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  const began = performance.now();
  const { transfer: id, site, to } = state.selected;
  if (site && !to) readGroups(site);
  try {
    const [health, network, overview, [transfer, missing], [rates]] = await Promise.all([
      api.health(),
      api.network(),
      api.overview(query()),
      id ? orReason(api.transfer(id)) : [null],
      id ? orReason(api.rates(id, CHART_SAMPLES)) : [null],
    ]);
    if (mine !== round) return;
    update({ health, network, overview, transfer, rates, failure: null, heardAt: Date.now() / 1000 });
    setError("transfer", missing);
  } catch (failure) {
    if (mine !== round) return;
    if (failure.status === 401) return askForToken().then(refresh);
    update({ failure });
  }
  const took = performance.now() - began; // a slow controller is asked less often
  timer = setTimeout(
    () => document.hidden || refresh(),
    Math.max(INTERVAL_MS - took, Math.min(took, LONGEST_PAUSE_MS)),
  );
}

/** Shows the effect of a request that changes something, or why it was refused. */
export async function act(request) {
  const [answer, reason] = await orReason(request).catch((error) => [null, error.message]);
  setError("action", reason);
  refresh();
  return answer;
}

function query() {
  const { states, text, cursors } = state.filter;
  const all = { limit: PAGE, state: states.join(), text: text.trim(), before: cursors.at(-1) };
  return Object.entries(all).filter(([, value]) => value);
}

async function orReason(request) {
  try {
    return [await request, null];
  } catch (error) {
    if (error instanceof api.Refusal && error.status !== 401) return [null, error.message];
    throw error;
  }
}

// Apart from the round, which a silent switch must not hold up.
const beingRead = new Set();

async function readGroups(site) {
  if (beingRead.has(site)) return;
  beingRead.add(site);
  const [groups, reason] = await api.groups(site).then(
    (table) => [table],
    (error) => [null, error.message],
  );
  beingRead.delete(site);
  if (state.selected.site !== site) return;
  update({ groups });
  setError("groups", reason);
}
