// The prompt for the controller's token.

import { hasToken, setToken } from "./api.js";

const dialog = document.getElementById("token");
const form = dialog.querySelector("form");

/** Resolves once the prompt has closed. */
export function askForToken() {
  if (!dialog.open) {
    document.getElementById("token-error").textContent = hasToken() ? "That token is wrong." : "";
    form.reset();
    dialog.showModal();
  }
  return new Promise((resolve) => (dialog.onclose = resolve));
}

form.onsubmit = () => setToken(form.elements.token.value.trim());
dialog.oncancel = (event) => event.preventDefault();
