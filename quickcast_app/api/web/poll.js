// Keeps the state fresh: one round of requests at a time, about once a second, while the tab can be seen.

import * as api from "./api.js";
import { queryOf } from "./filter.js";
import { state, update } from "./state.js";
import { askForToken } from "./token.js";

const INTERVAL_MS = 1000;
const LONGEST_PAUSE_MS = 3000;
const LATE_AFTER_MS = 2000;
const CHART_SAMPLES = 600;

let timer = 0;
let lateTimer = 0;
let round = 0;

export async function refresh() {
  clearTimeout(timer);
  lateTimer ||= setTimeout(() => update({ late: true }), LATE_AFTER_MS);
  const mine = ++round;
  const began = performance.now();
  const news = await ask().catch((failure) => ({ failure }));
  clearTimeout(lateTimer);
  lateTimer = 0;
  if (mine !== round) return;
  if (news.failure?.status === 401) {
    update({ late: false });
    return askForToken(news.failure).then(refresh);
  }
  const wasWell = isWell();
  update({ ...news, late: false });
  if (isWell() && !wasWell) update({ actions: state.actions.filter((action) => !action.passing) });
  const took = performance.now() - began; // a slow controller is asked less often
  timer = setTimeout(
    () => document.hidden || refresh(),
    Math.max(INTERVAL_MS - took, Math.min(took, LONGEST_PAUSE_MS)),
  );
}

const isWell = () => !state.failure && !state.health?.trouble;

async function ask() {
  const { selected, filter } = state;
  const id = selected.transfer;
  const [caller, health, network, overview, [transfer, missing], [rates]] = await Promise.all([
    api.caller(),
    api.health(),
    api.network(),
    api.overview(queryOf(filter)),
    id ? orReason(api.transfer(id)) : [null],
    id ? orReason(api.rates(id, CHART_SAMPLES)) : [null],
  ]);
  const heardAt = Date.now() / 1000;
  return {
    caller,
    health,
    network,
    overview: { ...overview, filter },
    transfer,
    missing,
    rates,
    heardAt,
    failure: null,
  };
}

async function orReason(request) {
  try {
    return [await request, null];
  } catch (error) {
    if (error instanceof api.Refusal && error.status !== 401) return [null, error.message];
    throw error;
  }
}
