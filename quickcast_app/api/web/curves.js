// The shape of links. Each is a gentle arc, bent to whichever side keeps it clear of other sites.

const BENDS = [0.07, -0.07, 0, 0.14, -0.14, 0.22, -0.22];

export class Curve {
  /** From `a` to `b`, bulging by `bend` times its length and moved `aside` pixels to its right. */
  constructor(a, b, bend, aside = 0) {
    const [dx, dy] = [b.x - a.x, b.y - a.y];
    this.length = Math.hypot(dx, dy) || 1e-9;
    this.along = { x: dx / this.length, y: dy / this.length };
    const moved = (x, y, by) => ({ x: x - this.along.y * by, y: y + this.along.x * by });
    this.points = [
      moved(a.x, a.y, aside),
      moved(a.x + dx / 2, a.y + dy / 2, aside + bend * this.length),
      moved(b.x, b.y, aside),
    ];
  }

  at(t) {
    const [a, control, b] = this.points;
    const mix = (axis) => (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * control[axis] + t ** 2 * b[axis];
    return { x: mix("x"), y: mix("y") };
  }

  get path() {
    const [a, control, b] = this.points.map(({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`);
    return `M${a}Q${control} ${b}`;
  }

  /** An arrowhead, `share` of the way along in the direction that it points. */
  arrow(size, backward, share) {
    const [middle, ahead] = [share, share + 0.01].map((t) => this.at(backward ? 1 - t : t));
    const step = Math.hypot(ahead.x - middle.x, ahead.y - middle.y);
    const [x, y] = [ahead.x - middle.x, ahead.y - middle.y].map((part) => (part / step) * size);
    const corners = [
      [x, y],
      [-x * 0.7 - y * 0.8, -y * 0.7 + x * 0.8],
      [-x * 0.7 + y * 0.8, -y * 0.7 - x * 0.8],
    ];
    return `M${corners.map(([dx, dy]) => `${(middle.x + dx).toFixed(1)},${(middle.y + dy).toFixed(1)}`).join(" ")}z`;
  }
}

/** `enough` is the distance from other sites that needs no improving. */
export function bestBend(a, b, sites, enough) {
  const { length, along } = new Curve(a, b, 0);
  const near = [];
  for (const { x, y } of sites) {
    const t = ((x - a.x) * along.x + (y - a.y) * along.y) / length;
    if (t > 0.02 && t < 0.98) near.push({ t, aside: (y - a.y) * along.x - (x - a.x) * along.y });
  }
  const clearance = (bend) =>
    near.reduce(
      (least, { t, aside }) => Math.min(least, Math.abs(aside - 2 * t * (1 - t) * bend * length)),
      enough,
    );
  const upward = along.x > 0 ? -1 : 1; // like a great circle in the north
  return BENDS.map((bend) => bend * upward).reduce((best, bend) =>
    clearance(bend) > clearance(best) * 1.2 ? bend : best,
  );
}
