// Reads a time that is to come as `send --deadline` does, in the browser's zone, and writes one for a field.

import { Mistake } from "./values.js";

const DAY = 86400;
const SECONDS = { s: 1, m: 60, min: 60, h: 3600, d: DAY };
const WHILE = /^(?:in )?(\d+(?:\.\d+)?) *(s|m|min|h|d)?$/i;
const MOMENT = /^(?:(\d{4})-(\d\d)-(\d\d)[T ]+)?(\d\d?):(\d\d)(?::(\d\d))? *(Z|[-+]\d\d:[0-5]\d)?$/i;

// A `wall` is what a clock shows, as the seconds since 1970 at which a clock in UTC shows the same.
const offsetAt = (time) => -60 * new Date(time * 1000).getTimezoneOffset();
const wallAt = (time) => time + offsetAt(time);
const written = (wall) =>
  new Date(wall * 1000).toISOString().slice(0, 19).replace("T", " ").replace(/:00$/, "");

/** There are two in the hour that a change of the clocks repeats, and none in the one that it skips. */
function readings(wall) {
  const offsets = new Set([wall - DAY, wall + DAY].map(offsetAt));
  return [...offsets].map((offset) => wall - offset).filter((time) => wallAt(time) === wall);
}

/** In seconds since 1970. "2h" and "06:00" count from `typedAt`, so that the time stays the one that was echoed. */
export function comingTime(text, typedAt = Date.now() / 1000) {
  const [time, now] = [meant(text.trim(), typedAt), Date.now() / 1000];
  if (time > now + 366 * DAY) throw new Mistake("a deadline is at most a year away");
  if (time <= now) throw new Mistake(`${timeText(time)} is in the past`);
  return time;
}

export function timeText(time) {
  const wall = wallAt(Math.floor(time));
  if (readings(wall).length === 1) return written(wall);
  const offset = offsetAt(time);
  return `${written(wall)}${offset < 0 ? "-" : "+"}${written(Math.abs(offset)).slice(11)}`;
}

function meant(text, from) {
  const [, amount, unit] = WHILE.exec(text) ?? [];
  if (unit) return Math.ceil(from + amount * SECONDS[unit.toLowerCase()]);
  if (amount) throw new Mistake(`${amount} what? Write a time like 06:00, or give a unit, as in ${amount}h`);
  const [found, year, month, day, hour, minute, second = 0, zone] = MOMENT.exec(text) ?? [];
  if (!found || (zone && !year)) throw new Mistake("write a time like 06:00, 2h or 2027-03-01 06:00");
  if (hour > 23 || minute > 59 || second > 59) throw new Mistake("a time of day is from 00:00 to 23:59");
  const clock = hour * 3600 + minute * 60 + Number(second);
  if (!year) {
    const today = Math.floor(wallAt(from) / DAY) * DAY + clock;
    const isToCome = today > wallAt(from) || readings(today).some((time) => time > from);
    return local(isToCome ? today : today + DAY);
  }
  const wall = Date.UTC(year, month - 1, day) / 1000 + clock;
  const date = `${year}-${month}-${day}`;
  if (!written(wall).startsWith(date)) throw new Mistake(`there is no day ${date}`);
  if (!zone) return local(wall);
  const time = Date.parse(written(wall).replace(" ", "T") + zone.toUpperCase()) / 1000;
  if (Number.isNaN(time)) throw new Mistake(`there is no time zone ${zone}`);
  return time;
}

function local(wall) {
  const times = readings(wall);
  if (times.length === 1) return times[0];
  if (!times.length) throw new Mistake(`there is no ${written(wall)}, as the clocks go forward`);
  const both = times.map(timeText).join(" or ");
  throw new Mistake(`${written(wall)} comes twice, as the clocks go back; write ${both}`);
}
