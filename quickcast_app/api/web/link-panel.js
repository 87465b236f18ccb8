// The selected link: its use each way, and the controls that drain it or change its capacity.

import * as api from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { directions, linkKey, linkTrouble } from "./network.js";
import { act } from "./poll.js";
import { state } from "./state.js";
import { badge, fact, message, panel, siteLink, useRow } from "./widgets.js";

export function linkPanel(source, target) {
  const link = state.network.links.find((each) => linkKey(each) === linkKey({ source, target }));
  if (!link)
    return panel(
      { key: "unknown", title: format.linkName({ source, target }) },
      message("There is no such link."),
    );
  const { text, tone } = linkTrouble(link) ?? { text: "up", tone: "done" };
  const drain = () => act(api.changeLink(link, { drained: !link.drained }));
  const end = (name, site, port) => fact(name, [siteLink(site), port != null && `, port ${port}`]);
  return panel(
    {
      key: `link ${source}\n${target}`,
      title: format.linkName(link),
      beside: badge(text, tone),
      actions: h(
        "button",
        { onclick: drain, title: "A drained link carries no trees" },
        link.drained ? "Undrain" : "Drain",
      ),
    },
    h(
      "div.columns",
      { key: "body" },
      h(
        "div",
        null,
        h("h3", null, "Use, from the port counters"),
        h(
          "table",
          null,
          h(
            "tbody",
            null,
            directions(link).map((direction) => useRow(direction)),
          ),
        ),
        h(
          "dl.facts",
          null,
          end("From", link.source, link.source_port),
          end("To", link.target, link.target_port),
          fact("Transfers may use", format.percent(link.share)),
        ),
      ),
      capacityForm(link),
    ),
  );
}

function capacityForm(link) {
  const change = async (form, changes) => (await act(api.changeLink(link, changes))) && form.reset();
  const onsubmit = (event) => {
    event.preventDefault();
    const [forward, back] = new FormData(event.target).getAll("capacity").map((text) => text.trim());
    change(event.target, { capacity: forward || link.capacity, capacity_back: back || link.capacity_back });
  };
  const restore = (event) => change(event.target.form, { capacity: null, capacity_back: null, share: null });
  const field = ({ from, to, capacity }) =>
    h(
      "label",
      null,
      `${from} → ${to}`,
      h("input", { name: "capacity", placeholder: format.rate(capacity), autocomplete: "off" }),
    );
  return h(
    "form",
    { onsubmit },
    h("h3", null, "Capacity that the controller plans with"),
    h("div.fields", null, directions(link).map(field)),
    h(
      "div.buttons",
      null,
      h("button", null, "Set capacity"),
      link.changed && h("button", { type: "button", onclick: restore }, "Back to the file's"),
    ),
  );
}
