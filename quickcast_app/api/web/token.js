// The user's token: the prompt for it, and what it allows.

import { hasToken, setToken, standIn } from "./api.js";
import { siteOf } from "./network.js";
import { state } from "./state.js";

const ROLES = ["read", "send", "admin"]; // each may do what those before it may
const dialog = document.getElementById("token");
const form = dialog.querySelector("form");

export const may = (role) => Boolean(state.caller) && ROLES.indexOf(state.caller.role) >= ROLES.indexOf(role);
export const mayUse = (host) =>
  !state.caller.sites.length || state.caller.sites.some((name) => name === host || name === siteOf(host));

/** The properties that turn a control off, and say why, unless the token has this role. */
export const needing = (role) =>
  may(role) ? {} : { off: true, title: `This needs a token with the role ${role}` };

/** Resolves once the prompt has closed. */
export function askForToken(refusal) {
  if (!dialog.open) {
    const why = refusal.message.includes("has expired") ? "has expired" : "is wrong, or has been revoked";
    document.getElementById("token-error").textContent = hasToken() ? `That token ${why}.` : "";
    form.reset();
    dialog.showModal();
  }
  return new Promise((resolve) => (dialog.onclose = resolve));
}

/** Loading the page again leaves nothing of what the old token could see. */
export function forgetToken() {
  sessionStorage.clear();
  if (standIn()) location.assign(`${standIn()}/${location.hash}`);
  else location.reload();
}

form.onsubmit = () => setToken(form.elements.token.value.trim());
dialog.oncancel = (event) => event.preventDefault();
