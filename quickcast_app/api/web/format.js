// Quantities as the command line writes them.

function scaled(value, unit) {
  let power = 0;
  for (; value >= 999.5 && power < 5; power++) value /= 1000;
  return `${Number(value.toPrecision(3))} ${["", "k", "M", "G", "T", "P"][power]}${unit}`;
}

export const rate = (bits) => scaled(Math.round(bits), "bit/s");
export const size = (bytes) => scaled(Math.round(bytes), "B");
export const count = (number) => number.toLocaleString("en");
export const counted = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;
export const percent = (share) => `${Math.round(share * 100)}%`;
export const clock = (time) => new Date(time * 1000).toLocaleTimeString([], { hourCycle: "h23" });
export const content = ({ path, verify, dry_run }) =>
  `${verify ? "Verify: " : ""}${dry_run ? "Dry run: " : ""}${path ?? "generated data"}`;
export const use = ({ use, capacity }) => `${use == null ? "?" : rate(use)} of ${rate(capacity)}`;
/** Whose traffic it is. Null unless others have enough to see. */
export const owners = ({ use, other, capacity }) =>
  other > 0.005 * capacity ? `${rate(use - other)} QuickCast, ${rate(other)} other traffic` : null;
export const linkName = (link) => `${link.source} – ${link.target}`;

export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(Math.max(0, seconds) * 1000)} ms`;
  if (seconds < 120) return `${Number(seconds.toPrecision(seconds < 100 ? 2 : 3))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${(seconds / 3600).toFixed(1)} h` : `${count(Math.round(seconds / 86400))} days`;
}

export const timeLeft = (seconds) => (seconds == null ? "" : `${duration(Math.ceil(seconds) || 1)} left`);
