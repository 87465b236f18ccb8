// Keeps the keyboard's focus, and on a narrow screen the view, where the user is working.

const FOCUSABLE = "a[href], button, input, select, textarea, summary";
const panel = document.getElementById("panel");

/** If `draw` removes the element that has the focus, the one that takes its place gets it. */
export function keepingFocus(section, draw) {
  const focused = document.activeElement;
  const place = section.contains(focused) ? [...section.querySelectorAll(FOCUSABLE)].indexOf(focused) : -1;
  draw();
  if (focused.isConnected) return;
  const left = section.querySelectorAll(FOCUSABLE);
  (left[Math.min(place, left.length - 1)] ?? panel).focus({ preventScroll: true });
}

export function focusPanel() {
  (panel.querySelector("[data-first]") ?? panel).focus({ preventScroll: true });
}

export function revealPanel() {
  const { top } = panel.getBoundingClientRect();
  const covered = document.getElementById("notice").offsetHeight;
  if (top < covered || top > innerHeight * 0.7) scrollBy(0, top - covered);
}
