// Quantities as the command line writes them, and times and names as the page does.

export const MONTHS =
  "January February March April May June July August September October November December".split(" ");
const LONGEST_PATH = 160;
const MOST_NAMES = 6;

function scaled(value, unit, digits) {
  let power = 0;
  for (; Number(value.toPrecision(digits)) >= 1000 && power < 5; power++) value /= 1000;
  return `${Number(value.toPrecision(digits))} ${["", "k", "M", "G", "T", "P"][power]}${unit}`;
}

export const rate = (bits) => scaled(Math.round(bits), "bit/s", 3);
export const size = (bytes) => scaled(Math.round(bytes), "B", 3);
export const percent = (share) => `${Math.round(share * 100)}%`;
export const count = (number) => number.toLocaleString("en");
export const counted = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;
export const use = ({ use, capacity }) => `${use == null ? "?" : rate(use)} of ${rate(capacity)}`;
/** Whose traffic it is. Null unless others have enough to see. */
export const owners = ({ use, other, capacity }) =>
  other > 0.005 * capacity ? `${rate(use - other)} QuickCast, ${rate(other)} other traffic` : null;

// For fields, whose text may be sent back.
export const exactRate = (bits) => scaled(bits, "bit/s", 15);
export const exactSize = (bytes) => scaled(bytes, "B", 15);
export const exactPercent = (share) => `${Number((share * 100).toPrecision(12))}%`;

// Times

export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.round(Math.max(0, seconds) * 1000)} ms`;
  if (seconds < 120) return `${Number(seconds.toPrecision(seconds < 100 ? 2 : 3))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${(seconds / 3600).toFixed(1)} h` : `${count(Math.round(seconds / 86400))} days`;
}

export const delay = (seconds) => `${Number((seconds * 1000).toPrecision(3))} ms`;
export const timeLeft = (seconds) => (seconds == null ? "" : `${duration(Math.ceil(seconds) || 1)} left`);

const clock = (date) => date.toTimeString().slice(0, 8);

/** With its day, as in "30 Dec 11:12". */
export function dated(time) {
  const date = new Date(time * 1000);
  if (Number.isNaN(date.getTime())) return "no date in sight";
  const year = date.getFullYear() === new Date().getFullYear() ? "" : ` ${date.getFullYear()}`;
  return `${date.getDate()} ${MONTHS[date.getMonth()].slice(0, 3)}${year} ${clock(date).slice(0, 5)}`;
}

/** With its day, unless that is today. */
export function moment(time) {
  const date = new Date(time * 1000);
  return date.toDateString() === new Date().toDateString() ? clock(date) : dated(time);
}

const IN_FULL = new Intl.DateTimeFormat("en-GB", { dateStyle: "full", timeStyle: "long" });
export const fullTime = (time) => IN_FULL.format(time * 1000).replace(/(:\d\d):00/, "$1");

const DEADLINE_TIME =
  /(?<=\b(?:deadline,?|done by|promised for|(?:earliest|it) is) )\d{4}-\d\d-\d\dT[\d:]{8}Z/g;

/** The controller's words about a deadline have its times in UTC. */
export const inThisZone = (text) => text?.replace(DEADLINE_TIME, (time) => moment(Date.parse(time) / 1000));

// Names

/** Cuts out the middle, since names that are alike tend to differ at the end. */
export function shortened(text, most) {
  const letters = [...text];
  const head = Math.floor(most / 3);
  return letters.length > most
    ? [...letters.slice(0, head), "…", ...letters.slice(head + 1 - most)].join("")
    : text;
}

export function content({ path, verify, dry_run }) {
  const name = shortened(path ?? "generated data", LONGEST_PATH);
  if (verify) return `Verify: ${name}`;
  return dry_run ? `Dry run: ${name}` : name;
}

export function names(all) {
  const shown =
    all.length > MOST_NAMES ? [...all.slice(0, MOST_NAMES - 1), `${all.length - MOST_NAMES + 1} more`] : all;
  return new Intl.ListFormat("en-GB").format(shown);
}

export const extent = (tree) => (tree.length ? counted(tree.length, "link") : "within the site");
export const linkName = (link) => `${link.source} – ${link.target}`;

/** A message that starts with a name, as in "dc1: no such file", keeps that name's case. */
export function sentence(text) {
  const ended = /[.?]$/.test(text) ? text : `${text}.`;
  return ended.replace(/^[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());
}
