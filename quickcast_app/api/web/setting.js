// A field for something that the controller holds. It shows the controller's value, unless it is being typed in.
// Enter or leaving it asks for the change, and Escape drops it.

import { act, isWaiting } from "./actions.js";
import { h } from "./dom.js";
import { update } from "./state.js";
import { needing } from "./token.js";

let typed = null;

function type(next) {
  typed = next;
  update();
}

/**
 * `name` is as in "the priority of transfer 1a2b". `role` is what the token needs to change it, and `change` takes
 * what `read` makes of the text. With an `empty`, which says what no value means, the field may be emptied, and
 * `change` takes null. `takeDeadline` is as for `act`.
 */
export function setting({
  label,
  name,
  role,
  shown,
  empty,
  help,
  read,
  change,
  takeDeadline,
  wide,
  unlabelled,
}) {
  const { off, title = help } = needing(role);
  const isTyped = () => typed?.name === name;
  const commit = () => {
    if (!isTyped()) return;
    const text = typed.text.trim();
    type(null);
    if (text === shown || !(text || empty)) return;
    const what = text ? `set ${name} to ${text}` : `clear ${name}`;
    act(what, () => change(text ? read(text) : null), name, takeDeadline);
  };
  const onkeydown = (event) => {
    if (!isTyped() || event.isComposing || !["Enter", "Escape"].includes(event.key)) return;
    event.preventDefault();
    if (event.key === "Enter") commit();
    else type(null);
  };
  const input = h("input", {
    value: isTyped() ? typed.text : shown,
    readonly: off,
    "aria-label": unlabelled ? label : null,
    placeholder: empty,
    autocomplete: "off",
    spellcheck: "false",
    enterkeyhint: "done",
    class: isTyped() && "unsaved",
    "aria-busy": isWaiting(name),
    oninput: (event) => type({ name, text: event.target.value }),
    onblur: () => document.hasFocus() && commit(), // not for a look at another window
    onkeydown,
  });
  return h("label.setting", { key: label, title, class: wide && "wide" }, !unlabelled && label, input);
}
