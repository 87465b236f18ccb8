// The map: what it shows of the state, where it looks, and what a click or the pointer on it does.

import { bestBend } from "./curves.js";
import { h, render } from "./dom.js";
import { pick } from "./draft.js";
import { LAND_UNITS, landPath } from "./land.js";
import { legend } from "./legend.js";
import { mapTools, tip } from "./map-tools.js";
import { linkKey } from "./network.js";
import { overlayNow } from "./overlay.js";
import { scene } from "./scene.js";
import { isComposing, ofLink, ofSite, select, state } from "./state.js";
import { Viewport } from "./viewport.js";

const ROOMY = 60; // pixels from a typical site to its nearest neighbour, at which everything has its full size
const REST_MS = 120;
const MOST_ENLARGED = 2; // how far a finished picture is scaled, either way, before it is drawn again
const [drawing, picture, tools, tips, key] = ["drawing", "scene", "map-tools", "map-tip", "legend"].map(
  (id) => document.getElementById(id),
);
const viewport = new Viewport(drawing, move);

let layout = null;
let lookedAt = null;
let drawnAt = null;
let overlay = null;
let pointer = null;
let resting = 0;

/** Drawing a large network takes longer than a frame, so until the view rests the finished picture is moved instead. */
function move() {
  clearTimeout(resting);
  const { across, down, left, top } = viewport.transform;
  const [wider, taller] = [across / drawnAt?.across, down / drawnAt?.down];
  const usable = wider < MOST_ENLARGED && wider > 1 / MOST_ENLARGED;
  if (usable) {
    picture.style.transform = `matrix(${wider}, 0, 0, ${taller}, ${left - drawnAt.left * wider}, ${top - drawnAt.top * taller})`;
  }
  resting = setTimeout(drawMap, usable ? REST_MS : 0);
  pointer = null;
  drawTip();
}

export function drawMap() {
  if (!viewport.width || !state.network) return;
  prepare(state.network);
  overlay = overlayNow();
  follow(overlay);
  const { across, down, left, top } = viewport.transform;
  if (viewport.dragged && across === drawnAt?.across) return; // the labels keep still under the hand
  clearTimeout(resting);
  drawnAt = viewport.transform;
  render(tools, mapTools(viewport));
  render(key, legend(overlay));
  drawTip();
  const size = Math.min(1, Math.max(0, (layout.spacing * Math.sqrt(across * down) - 10) / (ROOMY - 10)));
  const transform = `matrix(${across / LAND_UNITS} 0 0 ${down / LAND_UNITS} ${left} ${top})`;
  picture.style.transform = "";
  render(
    picture,
    layout.land && h("path.land", { d: layout.land, transform }),
    scene({ viewport, ...layout, size, overlay, covered: coveredByTools() }),
  );
}

function drawTip() {
  render(tips, pointer && tip(pointer, viewport, overlay));
}

/** Works out what depends only on where the sites are, when that changes. */
function prepare({ sites, links, projection }) {
  const signature = JSON.stringify([sites.map(({ name, x, y }) => [name, x, y]), links.map(linkKey)]);
  if (signature === layout?.signature) return;
  const byName = new Map(sites.map((site) => [site.name, site]));
  const nearest = (site) =>
    sites.reduce(
      (least, other) =>
        other === site ? least : Math.min(least, Math.hypot(other.x - site.x, other.y - site.y)),
      1,
    );
  const spacing = sites.map(nearest).sort((a, b) => a - b)[sites.length >> 1] ?? 1;
  const degrees = new Map(sites.map((site) => [site.name, 0]));
  const bends = new Map();
  for (const link of links) {
    bends.set(
      linkKey(link),
      bestBend(byName.get(link.source), byName.get(link.target), sites, spacing * 0.4),
    );
    for (const end of [link.source, link.target]) degrees.set(end, degrees.get(end) + 1);
  }
  const prepared = (layout = { signature, byName, spacing, degrees, bends, land: null });
  viewport.setWhole(sites);
  if (!projection) return;
  landPath(projection).then((land) => {
    prepared.land = land;
    drawMap();
  });
}

/** Turns to a selection once, and then leaves the view to the user. */
function follow({ source, receivers, trees }) {
  const { transfer, site, to } = state.selected;
  const known = (names) => names.map((name) => layout.byName.get(name)).filter(Boolean);
  const subject = JSON.stringify(
    site ? [site, to] : [transfer, Boolean(state.transfer), transfer && trees.length > 0],
  );
  if (subject === lookedAt || (transfer && !state.transfer)) return;
  lookedAt = subject;
  const { across, down } = viewport.transform;
  const roomyZoom = (ROOMY * viewport.zoom) / (layout.spacing * Math.sqrt(across * down));
  if (site) {
    const ends = known([site, to]);
    const zoom = Math.max(viewport.zoom, roomyZoom / 2); // near enough to tell a site from its neighbours
    if (ends.length && (zoom > viewport.zoom || !ends.every((end) => viewport.sees(end))))
      viewport.show(ends, zoom);
  } else if (transfer) {
    const shown = known([source, ...receivers.keys(), ...trees.flatMap((tree) => tree.tree.flat())]);
    if (shown.length) viewport.show(shown, roomyZoom);
  } else {
    viewport.showWhole();
  }
}

function coveredByTools() {
  const frame = drawing.getBoundingClientRect();
  return [...tools.querySelectorAll(".tool")].map((tool) => {
    const { left, top, right, bottom } = tool.getBoundingClientRect();
    return {
      left: left - frame.left,
      top: top - frame.top,
      right: right - frame.left,
      bottom: bottom - frame.top,
    };
  });
}

function pointedAt({ target }) {
  const { site, link } = target.closest("[data-site], [data-link]")?.dataset ?? {};
  const [source, end] = link ? JSON.parse(link) : [];
  const known = link && state.network.links.find((each) => linkKey(each) === link);
  return { site, link: known ?? (link && { source, target: end, unknown: true }) };
}

drawing.addEventListener("click", (event) => {
  const { site, link } = pointedAt(event);
  if (event.detail > 1) return; // the second of a double click would undo the first
  if (isComposing()) site && pick(site);
  else if (site || link) select(site || link.unknown ? ofSite(site ?? link.source) : ofLink(link));
});

for (const name of ["pointerover", "pointerleave"]) {
  drawing.addEventListener(name, (event) => {
    const { site, link } = pointedAt(event);
    const { left, top } = drawing.getBoundingClientRect();
    const shown = event.pointerType === "mouse" && (site || link);
    pointer = shown
      ? { site, link: link && linkKey(link), x: event.clientX - left, y: event.clientY - top }
      : null;
    drawTip();
  });
}
