// What a transfer did to the files at a receiver: the counts, and a page of the rows behind one of them.

import * as api from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { state, update } from "./state.js";
import { message, table } from "./widgets.js";

const PAGE = 50;
const HARMLESS = ["added", "changed"];

/** `cursors` has the start of each page after the first, up to the one to show. */
async function open(transfer, receiver, change, cursors = []) {
  const asked = { transfer, receiver, change, cursors };
  update({ files: asked });
  const query = { receiver, change, limit: PAGE, ...(cursors.length && { start: cursors.at(-1) }) };
  const answer = await api.files(transfer, query).then(
    (page) => ({ page, error: page.unavailable[receiver] }),
    (error) => ({ error: error.message }),
  );
  if (state.files === asked) update({ files: { ...asked, ...answer } });
}

export function fileRows(transfer, { site, state: outcome, files, lacked }) {
  if (!files || transfer.path == null) return null;
  const shown = state.files?.transfer === transfer.id && state.files.receiver === site ? state.files : null;
  const count = ([change, number]) =>
    h(
      "button.chip",
      {
        key: change,
        class: !HARMLESS.includes(change) && (change === "deleted" ? "warn" : "bad"),
        "aria-expanded": shown?.change === change,
        onclick: () => (shown?.change === change ? update({ files: null }) : open(transfer.id, site, change)),
      },
      `${format.count(number)} ${change}`,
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
      shown && listing(shown, files[shown.change]),
    ),
  );
}

function listing({ transfer, receiver, change, cursors, page, error }, total) {
  if (error) return message(error);
  if (!page) return h("p.quiet", null, `Asking ${receiver}…`);
  const row = ({ path, size, detail }) =>
    h(
      "tr",
      null,
      h("td.wide.path", null, h("bdi", null, path), detail && h("span.quiet", null, `: ${detail}`)),
      h("td.number", null, size > 0 && format.size(size)),
    );
  const turn = (label, pages) =>
    h("button", { disabled: !pages, onclick: () => open(transfer, receiver, change, pages) }, label);
  const next = page.next && new URL(page.next, location).searchParams.get("start");
  const first = cursors.length * PAGE + 1;
  return [
    table(["Path", ">Size"], page.files.map(row), { "aria-label": `${change} at ${receiver}` }),
    total > PAGE &&
      h(
        "div.buttons",
        null,
        turn("Previous", cursors.length > 0 && cursors.slice(0, -1)),
        turn("Next", next && [...cursors, next]),
        h(
          "span.quiet",
          null,
          `${format.count(first)} to ${format.count(first + page.files.length - 1)} of ${format.count(total)}`,
        ),
      ),
  ];
}
