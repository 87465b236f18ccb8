// The land under a geographic map, in the projection that the controller placed the sites with.

export const LAND_UNITS = 10000; // a browser draws a very small path coarsely, however much it is enlarged

/** An SVG path in the sites' own units, times LAND_UNITS. */
export async function landPath({ meridians, equator, scale }) {
  const coast = await (await fetch("assets/land.json")).json();
  const across = (longitude) => {
    const next = meridians.findIndex(([meridian], index) => index > 0 && meridian >= longitude);
    const [[west, left], [east, right]] = [meridians.at(next - 1), meridians.at(next)];
    return left + ((longitude - west) / (east - west)) * (right - left);
  };
  const down = (latitude) => equator - scale * Math.asinh(Math.tan((latitude * Math.PI) / 180));
  const [west, east] = [meridians[0][0], meridians.at(-1)[0]];
  const outlines = [];
  for (const ring of coast.rings) {
    const points = [];
    for (let at = 0, longitude = 0, latitude = 0; at < ring.length; at += 2) {
      points.push([(longitude += ring[at] * coast.step), (latitude += ring[at + 1] * coast.step)]);
    }
    for (const turn of [-360, 0, 360]) {
      if (!points.some(([longitude]) => longitude + turn > west && longitude + turn < east)) continue;
      const placed = points.map(([longitude, latitude]) => [across(longitude + turn), down(latitude)]);
      outlines.push(
        `M${placed.map((point) => point.map((value) => (value * LAND_UNITS).toFixed(1))).join(" ")}z`,
      );
    }
  }
  return outlines.join("");
}
