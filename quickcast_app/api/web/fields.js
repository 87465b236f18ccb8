// The keys of a request as the page names, reads and shows them, in the form and in a transfer's panel alike.

import * as format from "./format.js";
import { hostsOf } from "./network.js";
import { comingTime, timeText } from "./times.js";
import * as values from "./values.js";

const MOST_BASES = 16;
const joined = (items) => items.join("\n");

/**
 * `read` turns a field's text into the key's value, and `text` turns it back. `brief` says it in a few words.
 * A field that is left empty is not sent, and `needed` is what to say if it must not be.
 */
export const FIELDS = {
  source: { label: "From", needed: "choose the site that sends", read: oneHost },
  path: { label: "Path", hint: "in the source's root", needed: "name a file or folder" },
  dest: { label: "Save as", hint: "the same path", read: destination },
  size: {
    label: "Size",
    hint: "such as 50 MB",
    needed: "say how much to send",
    read: values.size,
    text: format.exactSize,
  },
  label: { label: "Label", hint: "to find it by", read: values.label },
  deadline: {
    label: "Deadline",
    hint: "06:00 or 2h",
    help: "Every copy is promised by then, or the transfer is refused",
    read: (text, draft) => comingTime(text, draft?.deadlineTypedAt),
    text: timeText,
  },
  priority: {
    label: "Priority",
    hint: "1",
    help: "Its weight where transfers compete for a link: 2 gets twice the rate of 1",
    read: values.priority,
  },
  max_rate: { label: "Rate limit", hint: "none", read: values.rate, text: format.exactRate },

  exclude: {
    label: "Exclude",
    kind: "lines",
    hint: "*.log",
    help: "A gitignore pattern on each line",
    read: (text) => values.lines(text).filter((line) => !line.startsWith("#")),
    text: joined,
    brief: (patterns) => `exclude ${patterns.join(" ")}`,
  },
  files: {
    label: "Only these paths",
    kind: "lines",
    hint: "all of them",
    read: values.lines,
    text: joined,
    brief: ({ length }) => `only ${format.counted(length, "listed path")}`,
  },
  follow_links: { label: "Follow symbolic links", kind: "tick", brief: () => "follow links" },

  delete: {
    label: "Delete what the source lacks",
    kind: "tick",
    brief: (_, { max_delete }) =>
      max_delete == null ? "delete with no limit" : `delete at most ${format.count(max_delete)}`,
  },
  max_delete: { label: "Delete at most", hint: "no limit", read: values.count },
  atomic: { label: "Change it all in one step", kind: "tick", brief: () => "in one step" },
  checksum: { label: "Read unchanged files too", kind: "tick", brief: () => "read every file" },

  compress: { label: "Compress", kind: "tick", brief: () => "compress" },
  from_any: {
    label: "Let any holder send it",
    kind: "tick",
    help: "Hosts that have the same content as the source, at either path, may send in its place",
    brief: () => "from any holder",
  },
  basis: {
    label: "Reuse bytes from",
    kind: "lines",
    hint: "other paths at the receivers",
    read: bases,
    text: joined,
    brief: (paths) => `reuse ${paths.join(", ")}`,
  },

  notify: {
    label: "Notify",
    hint: "a URL that the operator has listed",
    help: "It gets a POST when the transfer ends or falls at risk",
    read: (text) => text.trim(),
    brief: (url) => `notify ${url}`,
  },
  extra: {
    label: "Values for your own scheme",
    kind: "lines",
    hint: "name=value",
    read: values.pairs,
    text: values.pairsText,
    brief: (extra) => values.pairsText(extra).replaceAll("\n", ", "),
  },
};

function oneHost(name) {
  if (hostsOf(name).length === 1) return name;
  throw new values.Mistake(`${name} has several hosts; choose which one sends`);
}

/** A final slash means into that folder, as it does for cp. */
function destination(text, { path }) {
  const name = path.split("/").findLast((part) => part && part !== ".") ?? "";
  return text.trimEnd().endsWith("/") ? text.trimEnd() + name : text;
}

function bases(text) {
  const paths = values.lines(text);
  if (paths.length > MOST_BASES) throw new values.Mistake(`give at most ${MOST_BASES} paths`);
  return paths;
}

const isSet = (value) => Boolean(value) && (typeof value !== "object" || Object.keys(value).length > 0);

/** Those of `keys` that a request or a transfer sets, in a few words each. */
export function briefs(request, keys = Object.keys(FIELDS)) {
  const set = keys.filter((key) => FIELDS[key].brief && isSet(request[key]));
  return set.map((key) => FIELDS[key].brief(request[key], request));
}

/** A message in the page's terms: fields by their labels, times in this zone, and never the validator's own words. */
export function plainly(message) {
  const label = (key) => (Object.hasOwn(FIELDS, key) ? `“${FIELDS[key].label}”` : key.replaceAll("_", " "));
  const [, key] = /^(?:Expected|Invalid|Number) .* - at `\$\.(\w+)[^`]*`$/.exec(message) ?? [];
  return key
    ? `${label(key)} cannot have that value`
    : format.inThisZone(message.replace(/`([a-z_]+)`/g, (_, key) => label(key)));
}
