"""Which hosts can send a transfer's bytes: its source, those that hold all of it, and receivers that hold a part."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.control.commands import Emit, Tell
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Partition, Receiver, Search, Transfer, Unfit
from quickcast_app.control.neighbours import leaders
from quickcast_app.control.tokens import covers
from quickcast_app.planning.planner import Supply
from quickcast_app.text.units import format_size
from quickcast_app.transport.ranges import RangeSet

SENDER_GRACE = 0.5  # for a sender to connect again, where others could take over
SUSPENSION = 30.0  # of a relay that has stalled
_INVENTORY_INTERVAL = 1.0
_DRY_REPORTS = 2  # in a row, before an exchange counts as over


@dataclass
class Senders:
    fabric: Fabric
    emit: Emit

    def holders(self, transfer: Transfer) -> list[str]:
        """Those that hold all of it, and can send now."""
        source = [transfer.order.source] if transfer.source_state == "prepared" else []
        others = transfer.holders if transfer.content and not transfer.content.draft else ()
        return [host for host in (*source, *others) if self._is_fit(transfer, host)]

    def supply(self, transfer: Transfer, receivers: list[Receiver]) -> Supply:
        copying = transfer.content and not transfer.content.draft and transfer.order.options.purpose == "copy"
        if not copying:
            return Supply(self.holders(transfer))
        nearby = dict.fromkeys(leaders(self.fabric.topology, transfer, receivers))
        able = self.able_to_relay([*(receiver.host for receiver in receivers), *nearby])
        fit = [host for host in able if self._is_fit(transfer, host)]
        return Supply(
            self.holders(transfer), [it for it in fit if it not in nearby], [it for it in fit if it in nearby]
        )

    def able_to_relay(self, hosts: Iterable[str]) -> list[str]:
        """None, if any is too old to say which bytes another stream has brought it."""
        hellos = [self.fabric.agents[host].hello for host in hosts if host in self.fabric.agents]
        return [it.site for it in hellos if it.relays] if all(m.RELAY in it.features for it in hellos) else []

    def can_stripe(self, host: str) -> bool:
        return m.STRIPES in self.fabric.agents[host].hello.features

    def obstacle(self, transfer: Transfer, holders: list[str], receiver: str) -> str | None:
        if any(not self.fabric.obstacle(holder, receiver) for holder in holders):
            return None
        source = transfer.order.source
        return (
            self.fabric.obstacle(holders[0] if holders else source, receiver) or f"{source} to read the data"
        )

    def _is_fit(self, transfer: Transfer, host: str) -> bool:
        unfit = transfer.unfit.get(host)
        return (not unfit or unfit.until <= self.fabric.now) and not self.fabric.obstacle(host, host)

    # Faults

    def source_failure(self, transfer: Transfer) -> str | None:
        """Why the source cannot send, if nobody else can either."""
        unfit, fabric = transfer.unfit.get(transfer.order.source), self.fabric
        if not unfit or any(transfer.unfit.get(it, Unfit("", 0)).until < math.inf for it in transfer.holders):
            return None
        done = [it.host for it in transfer.receivers.values() if it.outcome == "done"]
        return (
            None if any(host not in fabric.agents and not fabric.gone(host) for host in done) else unfit.cause
        )

    def trouble(self, partition: Partition) -> str | None:
        """Why its sender should be replaced."""
        transfer, host, fabric = partition.transfer, partition.sender, self.fabric
        if (unfit := transfer.unfit.get(host)) and unfit.until > fabric.now:
            return unfit.cause
        relay, agent = transfer.receivers.get(host), fabric.agents.get(host)
        if not agent:
            apart = (
                it for it in transfer.receivers.values() if not it.outcome and it.partition is not partition
            )
            others = partition.relayed or transfer.holders or any(it.delivered for it in apart)
            return (
                f"the agent at {host} is away" if others and fabric.away_for(host) >= SENDER_GRACE else None
            )
        if not partition.relayed:
            return None
        if relay and relay.outcome not in (None, "done"):
            return f"its relay {host} has failed"
        publishing = relay and not relay.outcome and not transfer.residual([relay])
        if transfer.id in agent.held_up and not publishing:
            return self.suspend(transfer, host, agent.held_up[transfer.id])
        if partition.sending and fabric.is_silent(host):
            return self.suspend(transfer, host, "it has stopped reporting")
        return None

    def suspend(self, transfer: Transfer, host: str, why: str) -> str:
        cause = f"{host} cannot relay: {why}"
        transfer.unfit.setdefault(host, Unfit(cause, 0.0))
        transfer.unfit[host] = Unfit(cause, max(transfer.unfit[host].until, self.fabric.now + SUSPENSION))
        return cause

    # --from any

    def ask_others(self, transfer: Transfer) -> None:
        """Has each other host read what it has at the transfer's paths, to see whether that is the same."""
        order = transfer.order
        for host, agent in self.fabric.agents.items() if transfer.version == 2 else ():
            allowed = agent.hello.relays and covers(order.sites, host, self.fabric.topology)
            if not allowed or host == order.source or host in transfer.receivers:
                continue
            if (search := transfer.searches.get(host)) is None:
                search = transfer.searches[host] = Search(
                    [*dict.fromkeys(filter(None, (order.path, order.dest)))]
                )
            elif search.found is None or not transfer.content or transfer.content.draft:
                continue
            elif search.found == transfer.content:
                transfer.holders.setdefault(host)
                continue
            if search.paths:
                self.emit(Tell(host, m.Forget(transfer.id)))
                path, selection = search.paths.pop(0), order.options.selection
                self.emit(Tell(host, m.Prepare(transfer.id, path, 0, order.checksum, 2, selection)))
                search.found = None

    # With no whole copy in reach, receivers exchange what they have

    def exchange(self, transfer: Transfer, stranded: list[Receiver]) -> tuple[str, list[Receiver]] | None:
        """The receiver that has most to give, and those that it can give something to."""
        now, fabric = self.fabric.now, self.fabric
        present = [it for it in stranded if not fabric.obstacle(it.host, it.host)]
        if not transfer.started or any(partition.exchanging for partition in transfer.partitions):
            return None
        if len(present) < 2 or not (relays := self.supply(transfer, present).relays):
            return None
        for receiver in present:
            if now - receiver.asked >= _INVENTORY_INTERVAL:
                receiver.asked = now
                self.emit(Tell(receiver.host, m.Inventory(transfer.id)))
        gaps = {it: it.gaps for it in present if it.gaps is not None}
        best, most = None, 0
        for giver, own in gaps.items() if len(gaps) == len(present) else ():
            gains = {it: _size_outside(theirs, own) for it, theirs in gaps.items() if it is not giver}
            takers = [it for it, gain in gains.items() if gain and fabric.reaches(giver.host, it.host)]
            # Its gaps are only a guide, so it has one turn with each receiver until it has gained something.
            takers = [it for it in takers if giver.gave.get(it.host) != own.size]
            if giver.host in relays and (gain := sum(map(gains.__getitem__, takers))) > most:
                best, most = (giver, takers), gain
        if not best:
            return None
        giver, takers = best
        giver.gave |= {it.host: gaps[giver].size for it in takers}
        for receiver in takers:
            receiver.gaps, receiver.asked = None, -math.inf
        return giver.host, takers

    def is_over(self, exchange: Partition) -> bool:
        holders = self.holders(exchange.transfer)
        fed = any(not self.obstacle(exchange.transfer, holders, it.host) for it in exchange.unfinished)
        return fed or exchange.dry_reports >= _DRY_REPORTS


def nobody_holds(transfer: Transfer, stranded: Iterable[Receiver]) -> str:
    """Words for what these receivers all lack, as far as they have said."""
    known = [it.gaps for it in stranded if it.gaps is not None]
    if not known or not transfer.content:
        return ""
    common = known[0]
    for gaps in known[1:]:
        common = RangeSet(part for gap in gaps for part in common.within(*gap))
    if not common:
        return ""
    missing, size = format_size(common.size), format_size(transfer.content.size)
    return f" (no host in reach holds {missing} of the {size}, from byte {common.first()[0]:,})"


def _size_outside(ranges: RangeSet, others: RangeSet) -> int:
    return sum(end - start for part in ranges for start, end in others.gaps(*part))
