// The list's filter as a query. A day or a time in its text is found here, where the user's time zone is known.

import { MONTHS } from "./format.js";

const PAGE = 50;
const MONTH = `(?:${MONTHS.map((name) => `${name.slice(0, 3)}(?:${name.slice(3)})?`).join("|")})`;
const DAY = new RegExp(`(?<!\\S)(\\d\\d? ${MONTH}|${MONTH} \\d\\d?)(?: (\\d{4}))?(?!\\S)`, "i");
const MINUTE = /(?<!\S)(\d\d?):(\d\d)(?!\S)/;
const SEPARATORS = /(?<!\S)[·→](?!\S)/g;

export function queryOf({ states, text, cursors }) {
  const words = text.replace(DAY, "").replace(MINUTE, "").replace(SEPARATORS, "").trim();
  const all = { limit: PAGE, state: states.join(), text: words, before: cursors.at(-1), ...period(text) };
  return Object.entries(all).filter(([, value]) => value);
}

/** A day with no year is in this one, as in the rows, and a time with no day is today's. */
function period(text) {
  const [day, minute] = [DAY.exec(text), MINUTE.exec(text)];
  if (!day && !minute) return {};
  const start = new Date();
  if (day) {
    const month = MONTHS.findIndex((name) => day[1].toLowerCase().includes(name.slice(0, 3).toLowerCase()));
    start.setFullYear(day[2] ?? start.getFullYear(), month, day[1].match(/\d+/)[0]);
  }
  start.setHours(minute?.[1] ?? 0, minute?.[2] ?? 0, 0, 0);
  const end = new Date(start);
  if (minute) end.setMinutes(end.getMinutes() + 1);
  else end.setDate(end.getDate() + 1);
  return { since: Math.max(1, start / 1000), until: Math.max(1, end / 1000) };
}
