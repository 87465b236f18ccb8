// Drops the clicks that nobody meant: one on a button that is off, and the second of a double click if it lands on
// something that the first has put there. Buttons are off by `aria-disabled`, so that they keep the focus.

let first = null;

function screen(event) {
  const control = event.target.closest?.("a, button");
  if (event.detail < 2) first = control;
  if (!control || (control === first && control.getAttribute("aria-disabled") !== "true")) return;
  event.preventDefault();
  event.stopPropagation();
}

addEventListener("click", screen, { capture: true });
