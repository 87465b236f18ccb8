// Which part of the map is in view, and the mouse, touch and keys that change it.

const MARGIN = { left: 64, right: 64, top: 56, bottom: 26 };
const MOST_ZOOM = 60;
const MOST_STRETCH = 1.45; // how far one axis may outgrow the other, to fill the frame
const GLIDE_MS = 280;
const DRAG_FROM = 4; // pixels
const PANS = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] };
const ZOOMS = { "+": 1.6, "=": 1.6, "-": 1 / 1.6 };

function boundsOf(points) {
  const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

export class Viewport {
  width = 0;
  height = 0;
  dragged = false;
  #whole = { x: 0, y: 0, width: 1, height: 1 };
  #view = { x: 0, y: 0, zoom: 1 }; // the point in the middle
  #glide = 0;
  #pointers = new Map();
  #element;
  #changed;

  constructor(element, changed) {
    this.#element = element;
    this.#changed = changed;
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      changed();
    }).observe(element);
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("keydown", (event) => this.#key(event));
    element.addEventListener(
      "pointerdown",
      (event) => event.button || this.#pointers.set(event.pointerId, event),
    );
    addEventListener("pointermove", (event) => this.#drag(event));
    for (const name of ["pointerup", "pointercancel"])
      addEventListener(name, (event) => this.#release(event));
  }

  /** Pixels are `point.x * across + left` and `point.y * down + top`. */
  get transform() {
    const [across, down] = this.#fitted().map((scale) => scale * this.#view.zoom);
    const middle = [
      (this.width + MARGIN.left - MARGIN.right) / 2,
      (this.height + MARGIN.top - MARGIN.bottom) / 2,
    ];
    return { across, down, left: middle[0] - this.#view.x * across, top: middle[1] - this.#view.y * down };
  }

  get zoom() {
    return this.#view.zoom;
  }

  setWhole(points) {
    this.#whole = boundsOf(points.length ? points : [{ x: 0, y: 0 }]);
    this.#view = { x: this.#whole.x, y: this.#whole.y, zoom: 1 };
  }

  showWhole() {
    this.#glideTo({ x: this.#whole.x, y: this.#whole.y, zoom: 1 });
  }

  show(points, mostZoom) {
    const { x, y, width, height } = boundsOf(points);
    const [room, fitted] = [this.#room(), this.#fitted()];
    const zoom = Math.min(mostZoom, room[0] / (width * fitted[0]), room[1] / (height * fitted[1]));
    if (zoom < 1.1) this.showWhole();
    else this.#glideTo({ x, y, zoom });
  }

  sees({ x, y }) {
    const { across, down, left, top } = this.transform;
    const [u, v] = [x * across + left, y * down + top];
    return u > 0 && u < this.width && v > 0 && v < this.height;
  }

  zoomBy(factor, u = this.width / 2, v = this.height / 2) {
    const before = this.transform;
    this.#view.zoom = Math.min(MOST_ZOOM, Math.max(0.5, this.#view.zoom * factor));
    const { across, down, left, top } = this.transform;
    this.#pan(
      u - left - ((u - before.left) * across) / before.across,
      v - top - ((v - before.top) * down) / before.down,
    );
  }

  #room() {
    const sides = Math.min(MARGIN.left + MARGIN.right, this.width / 6);
    return [Math.max(50, this.width - sides), Math.max(50, this.height - MARGIN.top - MARGIN.bottom)];
  }

  #fitted() {
    const [width, height] = this.#room();
    const [across, down] = [width / (this.#whole.width || 1), height / (this.#whole.height || 1e-3)];
    return [Math.min(across, down * MOST_STRETCH), Math.min(down, across * MOST_STRETCH)];
  }

  #pan(right, lower) {
    cancelAnimationFrame(this.#glide);
    const { across, down } = this.transform;
    const within = (value, middle, span) =>
      Math.min(middle + span * 0.6 + 0.1, Math.max(middle - span * 0.6 - 0.1, value));
    this.#view.x = within(this.#view.x - right / across, this.#whole.x, this.#whole.width);
    this.#view.y = within(this.#view.y - lower / down, this.#whole.y, this.#whole.height);
    this.#changed();
  }

  #glideTo(goal) {
    cancelAnimationFrame(this.#glide);
    const [start, began] = [this.#view, performance.now()];
    const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
    const step = () => {
      const time = still ? 1 : Math.min(1, (performance.now() - began) / GLIDE_MS);
      const mix = (from, to) => from + (to - from) * (1 - (1 - time) ** 3);
      this.#view = {
        x: mix(start.x, goal.x),
        y: mix(start.y, goal.y),
        zoom: 1 / mix(1 / start.zoom, 1 / goal.zoom),
      };
      this.#changed();
      if (time < 1) this.#glide = requestAnimationFrame(step);
    };
    step();
  }

  #zoomAt(factor, clientX, clientY) {
    const { left, top } = this.#element.getBoundingClientRect();
    this.zoomBy(factor, clientX - left, clientY - top);
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    this.#zoomAt(Math.exp(-pixels * (event.ctrlKey ? 0.01 : 0.002)), event.clientX, event.clientY);
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in PANS) this.#pan(...PANS[event.key]);
    else if (event.key in ZOOMS) this.zoomBy(ZOOMS[event.key]);
    else if (event.key === "0") this.showWhole();
    else return;
    event.preventDefault();
  }

  #drag(event) {
    const last = this.#pointers.get(event.pointerId);
    if (!last) return;
    const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
    if (!this.dragged && apart(event, last) < DRAG_FROM) return;
    this.#element.setPointerCapture(event.pointerId); // so that the release is no click on a site
    this.#pointers.set(event.pointerId, event);
    this.dragged = true;
    const other = [...this.#pointers.values()].find((pointer) => pointer !== event);
    if (other) this.#zoomAt(apart(event, other) / (apart(last, other) || 1), other.clientX, other.clientY);
    else this.#pan(event.clientX - last.clientX, event.clientY - last.clientY);
  }

  #release(event) {
    if (!this.#pointers.delete(event.pointerId) || this.#pointers.size || !this.dragged) return;
    this.dragged = false;
    this.#changed();
  }
}
