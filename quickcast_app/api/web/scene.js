// Draws links, trees, sites and labels, in pixels, so that no size depends on the zoom.

import { Curve } from "./curves.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { LabelSpace } from "./labels.js";
import { mark } from "./marks.js";
import { directions, hostCount, linkKey, linkTrouble, mismatches, missedHosts } from "./network.js";
import { state } from "./state.js";

const IDLE_BELOW = 0.02; // of a link's capacity; the receivers' feedback stays under it
const ARROW_AT = 0.64; // past the middle, where links tend to cross
const LONGEST_LABEL = 24;
const STRAY_BEND = 0.1; // of a cable that the file lacks
const HUB_LINKS = 4;
const USE_LABEL_AT = [0.42, 0.3, 0.2]; // clear of the arrows
// What a label may cover: a plain one a little of a link, a hub's a few, one that matters any line, and a vital one anything.
const TOLERANCE = { plain: 6, hub: 45, involved: 5000, vital: 1e9 };

/**
 * `overlay` is from overlay.js. `size` is from 0, for a crowded map, to 1 for a roomy one. `covered` lists boxes that labels must keep out of.
 */
export function scene({ viewport, bends, degrees, size, overlay, covered }) {
  const { sites, links } = state.network;
  const { across, down, left, top } = viewport.transform;
  const at = new Map(sites.map(({ name, x, y }) => [name, { x: x * across + left, y: y * down + top }]));
  const curve = (link, aside) =>
    new Curve(at.get(link.source), at.get(link.target), bends.get(linkKey(link)) ?? STRAY_BEND, aside);
  const space = new LabelSpace(viewport.width, viewport.height);
  const passing = new Map(
    overlay.trees
      .filter((tree) => !tree.closed)
      .flatMap(({ tree, colour }) => tree.map(([, site]) => [site, colour])),
  );
  const context = {
    at,
    curve,
    degrees,
    size,
    space,
    overlay,
    passing,
    lanes: lanesOf(overlay),
    missed: missedHosts(),
    miswired: new Set(mismatches().flatMap(({ sites }) => (sites.length === 1 ? sites : []))),
    names: shortNames(sites),
  };
  const fastest = Math.max(...links.flatMap((link) => [link.capacity, link.capacity_back]));

  covered.forEach((box) => space.reserve(box));
  const drawnLinks = links.map((link) => drawLink(link, fastest, context));
  const trees = drawTrees(links, context);
  const faults = links.filter(linkTrouble).map((link) => drawFault(link, context));
  const miswirings = miswiredLinks(at).map((link) => drawMiswiring(link, context));
  const ranked = sites.map((site) => ({ site, ...standing(site, context) })).sort((a, b) => a.rank - b.rank);
  const drawnSites = ranked.map((entry) => drawSite(entry, context));
  const labels = ranked.toReversed().map((entry) => siteLabel(entry, context));
  return [
    h("g.links", { class: overlay.trees.length > 0 && "behind" }, drawnLinks),
    h("g.trees", { "aria-busy": overlay.outdated }, trees),
    h("g", null, miswirings),
    h("g", null, drawnSites),
    h("g", null, faults),
    h(
      "g.labels",
      null,
      labels,
      links.map((link) => useLabel(link, context)),
    ),
  ];
}

/** For each link, the trees that cross it. */
function lanesOf({ trees }) {
  const lanes = new Map();
  for (const tree of trees) {
    for (const [source, target] of tree.tree) {
      const key = linkKey({ source, target });
      lanes.set(key, [...(lanes.get(key) ?? []), { tree, from: source }]);
    }
  }
  return lanes;
}

function drawLink(link, fastest, { curve, size, space, lanes }) {
  const key = linkKey(link);
  const { site, to } = state.selected;
  const middle = curve(link);
  const width =
    (2 + 3 * size) * (0.4 + 0.6 * Math.sqrt(Math.max(link.capacity, link.capacity_back) / fastest));
  const busy = directions(link).filter(({ load }) => load >= IDLE_BELOW && link.up);
  const use = ({ from, load }) => {
    const backward = from !== link.source;
    const thickness = (1.2 + width * 0.6 * Math.min(1, load)) * (busy.length > 1 ? 0.85 : 1.1);
    const lane = busy.length > 1 ? curve(link, (backward ? -1 : 1) * (thickness / 2 + 0.4)) : middle;
    return h(
      "g.use",
      { key: from, "--load": format.percent(Math.min(1, load)) },
      h("path.line", { d: lane.path, "stroke-width": thickness.toFixed(1) }),
      lane.length > 26 && h("path.arrow", { d: lane.arrow(2.2 + thickness * 0.9, backward, ARROW_AT) }),
    );
  };
  space.avoid(middle, 1);
  return h(
    "g.link",
    {
      key,
      "data-link": key,
      class: [linkTrouble(link)?.text, to && key === linkKey({ source: site, target: to }) && "selected"],
    },
    h("path.reach", { d: middle.path, "stroke-width": Math.round(9 + 6 * size) }),
    h("path.track", { d: middle.path, "stroke-width": (width * 0.6).toFixed(1) }),
    !lanes.get(key)?.some(({ tree }) => !tree.closed) && busy.map(use),
  );
}

/** Trees that share a link run side by side on it. */
function drawTrees(links, { curve, size, space, overlay, lanes }) {
  const arcs = new Map(overlay.trees.map((tree) => [tree, []]));
  for (const link of links) {
    const sharing = lanes.get(linkKey(link)) ?? [];
    const pitch = Math.min(4 + 1.8 * size, (11 + 9 * size) / sharing.length);
    sharing.forEach(({ tree, from }, index) => {
      const width = pitch * (tree.closed ? 0.45 : 0.75);
      const place = index - (sharing.length - 1) / 2;
      const lane = curve(link, place * pitch);
      const backward = from !== link.source;
      const staggered = Math.min(0.8, Math.max(0.2, ARROW_AT + (place * (6 + 2 * width)) / lane.length));
      const arrow = lane.length > 30 && !tree.closed ? lane.arrow(2.4 + width, backward, staggered) : "";
      space.avoid(lane, 6);
      arcs.get(tree).push({ path: lane.path, arrow, width, from, to: backward ? link.source : link.target });
    });
  }
  const spotlit = overlay.trees.some((tree) => tree.key === state.spotlight);
  const layer = (kind, draw) =>
    [...arcs].map(([tree, list]) =>
      h(
        `g.${kind}`,
        {
          key: kind + tree.key,
          "--colour": tree.colour,
          class: [
            tree.dashed && "dashed",
            tree.closed && "closed",
            spotlit && tree.key !== state.spotlight && "dim",
          ],
        },
        draw(list),
      ),
    );
  const line = ({ path, width, from, to }) =>
    h("path", { d: path, "stroke-width": width.toFixed(1), "data-from": from, "data-to": to });
  return [
    layer("tree", (list) => list.map(line)),
    layer("arrows", (list) => h("path", { d: list.map(({ arrow }) => arrow).join("") })),
  ];
}

const moveTo = ({ x, y }) => `translate(${x.toFixed(1)} ${y.toFixed(1)})`;

function markOn(link, kind, along, { curve, size, space }) {
  const point = curve(link).at(along);
  space.reserveAround(point, 8);
  const transform = `${moveTo(point)} scale(${0.75 + size / 4})`;
  return mark(kind, { key: linkKey(link), "data-link": linkKey(link), transform });
}

const drawFault = (link, context) => markOn(link, linkTrouble(link).text, 0.5, context);

/** The pairs of sites that a mismatch concerns, as their links where the file has one. */
function miswiredLinks(at) {
  const pairs = mismatches().filter(({ sites }) => sites.length === 2 && sites.every((site) => at.has(site)));
  const found = pairs.map(({ sites: [source, target] }) => ({ source, target, stray: true }));
  const known = (pair) => state.network.links.find((link) => linkKey(link) === linkKey(pair)) ?? pair;
  return [...new Map(found.map((pair) => [linkKey(pair), known(pair)])).values()];
}

function drawMiswiring(link, context) {
  return h(
    "g",
    { key: linkKey(link) },
    link.stray && h("path.stray", { d: context.curve(link).path }),
    markOn(link, "wiring", link.stray ? 0.5 : 0.3, context),
  );
}

/** What a site is to the picture, which decides its size and whether it gets a label. */
function standing(site, { overlay, missed, miswired, size, degrees }) {
  const selected = !state.selected.to && site.name === state.selected.site;
  const trouble = site.switch_connected ? site.hosts.some(({ name }) => missed.has(name)) && "warn" : "bad";
  const wiring = miswired.has(site.name);
  const receiver = overlay.receivers.get(site.name);
  const source = site.name === overlay.source;
  const relay = overlay.relays.get(site.name);
  const few = overlay.receivers.size <= 40;
  const plain = 2.6 + 3.4 * size;
  const radius =
    source || relay || (receiver && few) ? 6.5 + 3 * size : receiver || trouble ? plain + 1.5 : plain;
  const standings = [trouble || wiring, receiver, source || relay, selected];
  const rank = standings.some(Boolean) ? 2 + standings.findLastIndex(Boolean) : degrees.get(site.name) / 1e4;
  let label = degrees.get(site.name) >= HUB_LINKS ? "hub" : "plain";
  if (receiver || trouble || wiring || size > 0.8) label = "involved";
  if (selected || source || relay || (receiver && few)) label = "vital";
  return { selected, trouble, wiring, receiver, source, relay, radius, rank, label };
}

function drawSite(
  { site, selected, trouble, wiring, receiver, source, relay, radius },
  { at, space, passing },
) {
  const circle = (kind, r, props) => h(`circle.${kind}`, { key: kind, r: r.toFixed(1), ...props });
  const ring = source ? radius + 2 : radius - 1.5; // the source's neighbours may receive
  const passed = !source && !receiver && !trouble && passing.get(site.name);
  const failed = receiver?.failures > 0;
  const instead = site.switch_connected ? receiver?.state === "failed" && !source && "failed" : "unplugged";
  const { x, y } = at.get(site.name);
  // A mark for the whole site takes its place, and others stand at its shoulders.
  const beside = (kind, side) => {
    const offset = { x: side * (radius + 5), y: -radius - 5 };
    space.reserveAround({ x: x + offset.x, y: y + offset.y }, 7);
    return mark(kind, { transform: `${moveTo(offset)} scale(0.8)` });
  };
  const dot = [
    trouble && circle("halo", radius + 4.5),
    circle("dot", radius),
    source && circle("core", radius * 0.36),
    receiver && circle("ring", ring),
    receiver &&
      circle("progress", ring, { pathLength: 1, "stroke-dasharray": `${receiver.share.toFixed(3)} 1` }),
    receiver?.state === "done" &&
      !source &&
      h("path.tick", { d: "M-3 0-1 2.3 3-2.3", transform: `scale(${radius / 7.5})` }),
  ];
  space.reserveAround({ x, y }, radius);
  return h(
    "g.site",
    {
      key: site.name,
      "data-site": site.name,
      class: [
        source && "source",
        receiver && `receiver ${receiver.state}`,
        passed && "passed",
        !site.agent_connected && "absent",
        trouble,
      ],
      transform: moveTo(at.get(site.name)),
      "--colour": passed || receiver?.colour,
    },
    circle("reach", radius + 4),
    relay && circle("relay", radius + 2.5, { "--colour": relay }),
    selected && circle("selection", radius + 4),
    instead ? mark(instead, { transform: `scale(${Math.max(0.7, radius / 8).toFixed(2)})` }) : dot,
    failed && instead !== "failed" && beside("failed", -1),
    wiring && beside("wiring", 1),
  );
}

/** A long name is cut, unless it would then be the same as another. */
function shortNames(sites) {
  const alike = Map.groupBy(sites, ({ name }) => format.shortened(name, LONGEST_LABEL));
  return new Map(
    [...alike].flatMap(([short, some]) => some.map(({ name }) => [name, some.length > 1 ? name : short])),
  );
}

function siteLabel({ site, radius, label, rank, trouble }, { at, size, space, names }) {
  const text = names.get(site.name) + (site.hosts.length > 1 ? ` (${hostCount(site)})` : "");
  const [weight, pixels] = rank >= 2 ? [600, 12 + Math.round(size)] : [450, 10 + Math.round(2 * size)];
  const place = space.place(
    at.get(site.name),
    radius + (trouble ? 7 : 4),
    text,
    `${weight} ${pixels}px`,
    TOLERANCE[label],
  );
  const props = { key: site.name, "data-site": site.name, "font-weight": weight, "font-size": pixels };
  return (
    place && h("text", { ...props, class: [rank >= 2 && "strong", trouble], transform: moveTo(place) }, text)
  );
}

function useLabel(link, { curve, space }) {
  const load = Math.max(...directions(link).map((direction) => direction.load));
  const middle = curve(link);
  if (load < 0.05 || !link.up || middle.length < 85) return null;
  const backward = link.use_back > link.use;
  const text = format.percent(load);
  const half = 5 + 3.2 * text.length;
  const place = space.placeOn(
    USE_LABEL_AT.map((share) => middle.at(backward ? 1 - share : share)),
    half,
  );
  if (!place) return null;
  return h(
    "g.load",
    { key: linkKey(link), "data-link": linkKey(link), transform: moveTo(place) },
    h("rect", { x: -half, y: -7.5, width: 2 * half, height: 15, rx: 7.5 }),
    h("text", null, text),
  );
}
