// What the map draws over the network: the selected transfer, or the one in the form. Those name hosts, and the map
// has sites.

import { chosenHosts, draft, plan } from "./draft.js";
import { siteOf } from "./network.js";
import { dryRunPlan } from "./plan.js";
import { ACTIVE, isComposing, state } from "./state.js";
import { coloured, homes, partitionsOf, progress } from "./trees.js";

/**
 * Returns {source, partitions, trees, outdated, relays, receivers}. `relays` maps a site to a colour, and `receivers`
 * to {colour, share, state, failures}, for its hosts together.
 */
export function overlayNow() {
  if (isComposing()) {
    const chosen = [...chosenHosts()].map((site) => ({ site, share: 1, state: "planned" }));
    return planned(draft.source, chosen, plan() ?? {});
  }
  return state.transfer ? ofTransfer(state.transfer) : overlayOf(null, [], []);
}

function ofTransfer(transfer) {
  const receivers = transfer.receivers.map((receiver) => ({
    site: receiver.site,
    share: progress(transfer, receiver),
    state: transfer.dry_run && receiver.state === "done" ? "planned" : receiver.state,
  }));
  const reading = dryRunPlan(transfer);
  if (reading) return planned(transfer.source, receivers, reading);
  // Beside live trees, a closed one is drawn only while its key is pointed at.
  const isShown = ({ closed }) => !closed || Boolean(transfer.finished);
  const overlay = overlayOf(transfer.source, receivers, partitionsOf(transfer), isShown);
  return { ...overlay, trees: overlay.trees.filter((tree) => isShown(tree) || tree.key === state.spotlight) };
}

/** An earlier plan fades until the next one has come. */
function planned(source, receivers, { answer, earlier }) {
  const plan = answer ?? earlier;
  return { ...overlayOf(source, receivers, plan ? coloured(plan) : []), outdated: !answer };
}

function overlayOf(source, receivers, all, isShown = () => true) {
  const [home, partitions] = [homes(all), all.filter(isShown)];
  const together = (hosts) => {
    const well = hosts.filter(({ state }) => state !== "failed");
    const shown = well.find(({ state }) => ACTIVE.includes(state)) ?? well[0] ?? hosts[0];
    return {
      colour: home.get(shown.site)?.colour,
      share: well.reduce((sum, { share }) => sum + share / well.length, 0),
      state: shown.state,
      failures: hosts.length - well.length,
    };
  };
  const bySite = Map.groupBy(receivers, ({ site }) => siteOf(site));
  const relaying = partitions.filter(({ sender }) => siteOf(sender) !== siteOf(source));
  return {
    source: siteOf(source),
    partitions,
    trees: all.flatMap((partition) => partition.trees),
    relays: new Map(relaying.map(({ sender, colour }) => [siteOf(sender), colour])),
    receivers: new Map([...bySite].map(([site, hosts]) => [site, together(hosts)])),
  };
}
