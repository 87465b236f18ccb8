// The requests that change something. Each is in `state.actions` while it waits, and stays there if it fails.

import { isPassing, Unreachable } from "./api.js";
import { plainly } from "./fields.js";
import { refresh } from "./poll.js";
import { state, update } from "./state.js";

const SEEN_AFTER_MS = 1500; // leaving a field can fail just before the click that left it does something else

const wasSeen = ({ failedAt }) => performance.now() - failedAt > SEEN_AFTER_MS;
const keep = (isKept, ...more) => update({ actions: [...state.actions.filter(isKept), ...more] });

export const isWaiting = (topic) => state.actions.some((action) => action.topic === topic && !action.error);
export const dismiss = (topic) => keep((action) => action.topic !== topic || !action.error);
export const forgetSeenErrors = () => keep((action) => !wasSeen(action));

/**
 * Returns the answer to `request`, or null if it failed or is already on its way. `what` completes "Could not…".
 * An error is replaced by the next action on the same `topic`. If a deadline is refused, `takeDeadline` asks for another.
 */
export async function act(what, request, topic = what, takeDeadline = null) {
  if (state.actions.some((action) => action.what === what && !action.error)) return null;
  const waiting = { what, topic };
  dismiss(topic);
  keep((action) => !wasSeen(action), waiting);
  const isOther = (action) => action !== waiting;
  try {
    const answer = await request();
    await refresh();
    keep(isOther);
    return answer;
  } catch (failure) {
    const error =
      failure instanceof Unreachable
        ? `The controller did not answer the request to ${what}.`
        : `Could not ${what}: ${plainly(failure.message)}`;
    const [passing, failedAt] = [isPassing(failure), performance.now()];
    keep(isOther, { what, topic, error, passing, failedAt, earliest: failure.earliest, takeDeadline });
    refresh();
    return null;
  }
}
