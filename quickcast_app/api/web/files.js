// What a transfer did to the files at a receiver: the counts, and a page of the rows behind one of them.

import * as api from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { read } from "./readings.js";
import { state, update } from "./state.js";
import { button, message, table } from "./widgets.js";

const PAGE = 50;
const FRESH_MS = 5000;
const TONES = { added: null, changed: null, deleted: "warn" }; // any other change is a fault
const WORDS = { content: "with other bytes", type: "of another type", attributes: "with other attributes" };
const WOULD = { added: "to add", changed: "to change", deleted: "to delete", failed: "would fail" };

export function fileRows(transfer, { site, state: outcome, files, lacked }) {
  if (!files || transfer.path == null) return null;
  const open = state.files?.receiver === site ? state.files : null;
  const count = ([change, number]) =>
    h(
      "button.chip",
      {
        key: change,
        class: change in TONES ? TONES[change] : "bad",
        "aria-expanded": open?.change === change,
        onclick: () =>
          update({ files: open?.change === change ? null : { receiver: site, change, cursors: [] } }),
      },
      `${format.count(number)} ${(transfer.dry_run && WOULD[change]) || WORDS[change] || change}`,
    );
  const counts = Object.entries(files).map(count);
  if (!counts.length && outcome !== "done") return null;
  const unchanged = transfer.verify ? "identical" : "up to date";
  const bytes = lacked > 0 && `${transfer.dry_run ? "lacks" : "lacked"} ${format.size(lacked)}`;
  return h(
    "tr.files",
    { key: `${site}\nfiles` },
    h(
      "td",
      { colspan: 5 },
      h("div.chips", null, counts, h("span.quiet", { key: "" }, counts.length ? bytes : unchanged)),
      open && listing(transfer.id, open, files[open.change]),
    ),
  );
}

/** `cursors` has the start of each page after the first, up to the one to show. */
function listing(id, asked, total) {
  const { receiver, change, cursors } = asked;
  const query = { receiver, change, limit: PAGE, ...(cursors.length && { start: cursors.at(-1) }) };
  const ask = async () => ({ ...(await api.files(id, query)), cursors });
  const { answer, error, earlier } = read(`files ${change} ${receiver}`, query, ask, { freshMs: FRESH_MS });
  const page = answer ?? earlier;
  const why = error?.message ?? page?.unavailable[receiver];
  if (why) return message(format.sentence(why));
  if (!page) return h("p.quiet", { "aria-busy": true }, `Asking ${receiver}…`);
  const row = ({ path, size, detail }) =>
    h(
      "tr",
      null,
      h("td.wide.path", null, h("bdi", null, path), detail && h("span.quiet", null, `: ${detail}`)),
      h("td.number", null, size > 0 && format.size(size)),
    );
  const turn = (label, cursors) =>
    button(label, () => update({ files: { ...asked, cursors } }), { off: !cursors });
  const next = page.next && new URL(page.next, location).searchParams.get("start");
  const [first, last] = [1, page.files.length].map((place) =>
    format.count(page.cursors.length * PAGE + place),
  );
  return [
    table(["Path", ">Size"], page.files.map(row), {
      "aria-label": `${change} at ${receiver}`,
      "aria-busy": !answer,
    }),
    total > PAGE &&
      h(
        "div.buttons",
        null,
        turn("Previous", page.cursors.length > 0 && page.cursors.slice(0, -1)),
        turn("Next", next && [...page.cursors, next]),
        h("span.quiet", null, `${first} to ${last} of ${format.count(total)}`),
      ),
  ];
}
