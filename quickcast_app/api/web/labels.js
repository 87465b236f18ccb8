// Finds room for the map's labels. They are placed in order of importance, and one that has no room is left out.

const CELL = 3; // pixels
const HEIGHT = 12;
const TAKEN = 10000;
const SIDES = [
  [1, 0],
  [-1, 0],
  [0, -1],
  [0, 1],
  [1, -1],
  [1, 1],
  [-1, -1],
  [-1, 1],
];

const ruler = document.createElement("canvas").getContext("2d");
const widths = new Map();

function widthOf(text, font) {
  const key = font + text;
  if (!widths.has(key)) {
    ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
    widths.set(key, ruler.measureText(text).width);
  }
  return widths.get(key);
}

const boxAround = (x, y, across, down) => ({
  left: x - across,
  top: y - down,
  right: x + across,
  bottom: y + down,
});

export class LabelSpace {
  #columns;
  #rows;
  #cells; // what it costs to cover each

  constructor(width, height) {
    [this.#columns, this.#rows] = [Math.ceil(width / CELL), Math.ceil(height / CELL)];
    this.#cells = new Uint16Array(this.#columns * this.#rows);
  }

  reserve({ left, top, right, bottom }) {
    const [first, last] = [
      Math.max(0, Math.round(left / CELL)),
      Math.min(this.#columns, Math.round(right / CELL)),
    ];
    for (
      let row = Math.max(0, Math.round(top / CELL));
      row < Math.min(this.#rows, Math.round(bottom / CELL));
      row++
    ) {
      if (first < last) this.#cells.fill(TAKEN, row * this.#columns + first, row * this.#columns + last);
    }
  }

  reserveAround({ x, y }, radius) {
    this.reserve(boxAround(x, y, radius, radius));
  }

  /** A label may cover a line, but would rather not. */
  avoid(curve, cost) {
    const steps = Math.min(1000, Math.ceil(curve.length / CELL));
    for (let step = 0; step <= steps; step++) {
      const { x, y } = curve.at(step / steps);
      const [column, row] = [Math.floor(x / CELL), Math.floor(y / CELL)];
      const cell = row * this.#columns + column;
      if (column >= 0 && column < this.#columns && this.#cells[cell] < cost) this.#cells[cell] = cost;
    }
  }

  /** The middle of the best place for `text` beside a point, or null if all would cost more than `tolerance`. */
  place(point, gap, text, font, tolerance) {
    const [halfWidth, halfHeight] = [widthOf(text, font) / 2, HEIGHT / 2];
    let best = null;
    for (const [across, down] of SIDES) {
      const away = across && down ? gap * 0.75 : gap;
      const [x, y] = [point.x + across * (away + halfWidth), point.y + down * (away + halfHeight)];
      // Some room beyond it too, or it could be taken for the name of the next site along.
      const cost = this.#cost(boxAround(x + across * 3, y + down * 2, halfWidth + 3, halfHeight + 2));
      if (cost <= tolerance && (!best || cost < best.cost)) best = { x, y, cost };
    }
    if (best) this.reserve(boxAround(best.x, best.y, halfWidth + 3, halfHeight));
    return best;
  }

  /** The clearest of `points` for a label that lies on a line, or null if each is under a site or a label. */
  placeOn(points, halfWidth) {
    const costed = points.map(({ x, y }) => ({
      x,
      y,
      cost: this.#cost(boxAround(x, y, halfWidth + 4, HEIGHT)),
    }));
    const best = costed.reduce((first, other) => (other.cost < first.cost * 0.75 ? other : first));
    if (best.cost >= TAKEN) return null;
    this.reserveAround(best, halfWidth);
    return best;
  }

  #cost({ left, top, right, bottom }) {
    const [first, last, upper, lower] = [left, right, top, bottom].map((edge) => Math.round(edge / CELL));
    if (first < 0 || upper < 0 || last > this.#columns || lower > this.#rows) return Infinity;
    let cost = 0;
    for (let row = upper; row < lower; row++) {
      for (let column = first; column < last; column++) cost += this.#cells[row * this.#columns + column];
    }
    return cost;
  }
}
