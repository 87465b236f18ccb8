// Views describe their elements with `h`, and `render` changes only what differs, so focus and scrolling survive.
// A string only ever becomes a text node or an attribute's value: nothing on this page parses markup.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked"]);
const rendered = new WeakMap();

/** `selector` is a tag with any classes, as in "button.primary". Give a `key` to a child that can move or go. */
export function h(selector, props, ...children) {
  const [tag, ...classes] = selector.split(".");
  const { key, class: more = [], ...rest } = props ?? {};
  rest.class = classes.concat(more).filter(Boolean).join(" ") || null;
  return { tag, key, props: rest, children };
}

export function render(parent, ...children) {
  const before = rendered.get(parent) ?? new Map();
  const after = new Map();
  children.flat(Infinity).forEach((child, index) => {
    if (child == null || child === false || child === "") return;
    const id = `${child.tag} ${child.key == null ? index : `key ${child.key}`}`;
    const old = before.get(id);
    const node = old?.node ?? create(parent, child);
    if (child !== old?.child) patch(node, old?.child, child);
    after.set(id, { node, child });
  });
  for (const [id, { node }] of before) if (!after.has(id)) node.remove();
  let next = parent.firstChild;
  for (const { node } of after.values()) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
  rendered.set(parent, after);
}

function create(parent, { tag }) {
  if (!tag) return document.createTextNode("");
  const drawn = tag === "svg" || parent.namespaceURI === SVG;
  return drawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function patch(node, old, child) {
  if (!child.tag) {
    node.data = child;
    return;
  }
  if (child.children.length || old?.children.length) render(node, child.children);
  for (const name in old?.props) if (!(name in child.props)) set(node, name, null);
  for (const name in child.props) {
    // A field is compared with what it holds now, so that it cannot drift from what its view says.
    const shown = PROPERTIES.has(name) && old ? node[name] : old?.props[name];
    if (child.props[name] !== shown) set(node, name, child.props[name]);
  }
}

function set(node, name, value) {
  if (name.startsWith("on") || (PROPERTIES.has(name) && name in node)) node[name] = value;
  else if (name.startsWith("--")) node.style.setProperty(name, value === false ? "" : (value ?? ""));
  else if (value == null || (value === false && !name.startsWith("aria-"))) node.removeAttribute(name);
  else node.setAttribute(name, value);
}
