// Reads what a person typed. Each returns the value for the API, or throws a Mistake that says what to write.

export class Mistake extends Error {}

const NUMBER = /^\+?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
const LOWEST_PRIORITY = 0.001;
const HIGHEST_PRIORITY = 1000;
const LOWEST_SHARE = 1e-6;
const LONGEST_LABEL = 200;

const numberIn = (text) => (NUMBER.test(text.trim()) ? Number(text) : NaN);

/** Units are the controller's to read. It would take a bare number as bit/s, which is rarely what was meant. */
export function rate(text) {
  const number = numberIn(text);
  if (number >= 0)
    throw new Mistake(`${number} what? Give a unit, as in ${number} Mbit/s or ${number} Gbit/s`);
  return text.trim();
}

export function size(text) {
  const number = numberIn(text);
  if (number < 1000) throw new Mistake(`${number} what? Give a unit, as in ${number} MB or ${number} B`);
  return text.trim();
}

export function priority(text) {
  const number = numberIn(text);
  if (number >= LOWEST_PRIORITY && number <= HIGHEST_PRIORITY) return number;
  throw new Mistake(`a priority is a number from ${LOWEST_PRIORITY} to ${HIGHEST_PRIORITY}`);
}

export function share(text) {
  const percent = numberIn(text.replace(/%\s*$/, ""));
  if (percent > 0 && percent <= 1 && !text.includes("%"))
    throw new Mistake(
      `is that ${Number((percent * 100).toPrecision(6))}% or ${percent}%? Write the sign too`,
    );
  if (percent / 100 >= LOWEST_SHARE && percent <= 100) return percent / 100;
  throw new Mistake("a share is above 0% and at most 100%");
}

export function count(text) {
  if (/^(\d{1,15}|\d{1,3}(,\d{3}){1,4})$/.test(text.trim())) return Number(text.replaceAll(",", ""));
  throw new Mistake("write a whole number, such as 1000");
}

export function label(text) {
  if ([...text.trim()].length <= LONGEST_LABEL) return text.trim();
  throw new Mistake(`a label has at most ${LONGEST_LABEL} characters`);
}

export const lines = (text) => text.split("\n").filter((line) => line.trim());

/** Lines of `name=value`. */
export function pairs(text) {
  const pair = (line) => {
    const [, name, value] = /^\s*([^=]*[^=\s])\s*=(.*)$/.exec(line) ?? [];
    if (!name) throw new Mistake(`write “${line}” as name=value`);
    return [name, scalar(value.trim())];
  };
  return Object.fromEntries(lines(text).map(pair));
}

export function pairsText(values) {
  const text = (value) => (scalar(String(value).trim()) === value ? value : JSON.stringify(value));
  return Object.entries(values)
    .map(([name, value]) => `${name}=${text(value)}`)
    .join("\n");
}

function scalar(text) {
  try {
    const value = JSON.parse(text);
    return typeof value === "object" ? text : value;
  } catch {
    return text;
  }
}
