// Asks before something that cannot be undone.

import { h, render } from "./dom.js";

const dialog = document.getElementById("confirm");

/** Resolves to whether the user chose `yes`. The focus starts on `no`, so a second Enter does no harm. */
export function confirm({ question, detail, yes, no }) {
  const buttons = [h("button", { autofocus: true }, no), h("button.danger", { value: "yes" }, yes)];
  render(
    dialog,
    h(
      "form",
      { method: "dialog" },
      h("h2", { id: "confirm-title" }, question),
      h("p.quiet", null, detail),
      h("div.buttons", null, buttons),
    ),
  );
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}
