// What a view needs beyond the poll: a plan, a group table, a page of files. The view asks each time that it is
// drawn, so no answer or error outlasts its question or its age, and a slow one holds up nothing else.

import { isPassing } from "./api.js";
import { update } from "./state.js";

const RETRY_MS = 500;
const LONGEST_MS = 60000;
const readings = new Map();

/**
 * Returns `{answer, error, earlier}`. The last is the answer to the question before, until this one has its own.
 * `ask` is called once the question has stood for `afterMs`, and again when its answer is `freshMs` old.
 */
export function read(name, question, ask, { freshMs, afterMs = 0 }) {
  const key = JSON.stringify(question);
  const known = readings.get(name);
  const reading = known?.key === key ? known : { key, earlier: known?.answer ?? known?.earlier, expires: 0 };
  readings.set(name, reading);
  if (performance.now() >= reading.expires) {
    reading.expires = Infinity;
    setTimeout(() => readings.get(name) === reading && fill(reading, ask, freshMs), afterMs);
  }
  return reading;
}

export const forgetReadings = () => readings.clear();

async function fill(reading, ask, freshMs) {
  const began = performance.now();
  const [answer, error] = await ask().then(
    (answer) => [answer, null],
    (error) => [null, error],
  );
  const now = performance.now();
  const rest = Math.min(LONGEST_MS, Math.max(freshMs, 5 * (now - began))); // what is costly is asked less often
  Object.assign(reading, {
    answer,
    error,
    earlier: null,
    expires: now + (isPassing(error) ? RETRY_MS : rest),
  });
  update();
}
