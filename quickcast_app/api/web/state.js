// All that the page shows. What is selected lives in the address, so it can be bookmarked and Back works.

export const ACTIVE = ["pending", "running", "paused"];

export const state = {
  // The controller's latest answers
  caller: null, // the name, role and limits of the token
  health: null,
  network: null,
  overview: null, // with the `filter` that it answers
  transfer: null,
  missing: null, // why there is no such transfer
  rates: null, // that transfer's history
  heardAt: null,
  failure: null, // why the last poll failed
  late: false, // whether this one is overdue
  actions: [], // the changes that have been asked for, and are waiting or have failed
  // The user's choices
  selected: readAddress(),
  filter: { states: [], text: "", cursors: [] },
  files: null, // the page of the transfer's report that is open
  spotlight: null, // the key of the one tree to show in full
};

let draw = () => {};
let due = false;

export function onChange(listener) {
  draw = listener;
}

/** The page is drawn before the next event, so a quick key never lands on a field that is about to go. */
export function update(changes) {
  Object.assign(state, changes);
  if (due) return;
  due = true;
  queueMicrotask(() => {
    due = false;
    draw();
  });
}

/** A `site` or a link (`site` and `to`) can be selected on top of a `transfer`, whose trees then stay on the map. */
export function readAddress() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

export function addressOf(selected) {
  return `#${new URLSearchParams(Object.entries(selected).filter(([, value]) => value != null))}`;
}

export function select(selected) {
  location.hash = addressOf(selected);
}

export const isComposing = () => "new" in state.selected;
export const ofSite = (site) => ({ transfer: state.selected.transfer, site });
export const ofLink = (link) => ({ ...ofSite(link.source), to: link.target });
export const outward = () => (state.selected.site ? { transfer: state.selected.transfer } : {});
