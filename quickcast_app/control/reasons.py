"""Tells the user what a transfer waits for, and what has gone wrong on the way."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from quickcast_app.control.fabric import Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Stream,
    Transfer,
)
from quickcast_app.control.yielding import Yielding

log = logging.getLogger("quickcast")

_MOST_WARNINGS = 100


@dataclass
class Reasons:
    fabric: Fabric
    ledger: Ledger
    yielding: Yielding

    def explain(self, transfer: Transfer, obstacles: list[str]) -> str | None:
        source, hosts = transfer.order.source, [it for each in transfer.partitions for it in each.hosts]
        if transfer.wishes.paused or not transfer.ongoing:
            return "waiting for the database" if self.ledger.trouble and not transfer.ongoing else None
        if transfer.source_state == "reading" and transfer.unserved and not transfer.holders:
            return first_few(self.delays(transfer, [source])) or f"{source} is reading and hashing the data"
        if transfer.content and not transfer.content_saved and self.ledger.trouble:
            return "waiting for the database"
        if transfer.undecided and transfer.surveying and not obstacles:
            return "asking the receivers what they lack, to see whether the deadline can be kept"
        waits = first_few(filter(None, obstacles))
        return (
            first_few([*filter(None, [waits and f"waiting for {waits}"]), *self.delays(transfer, hosts)])
            or None
        )

    def explain_loss(self, stream: Stream) -> str:
        host = stream.route.receivers[stream.throttle.worst]
        if arc := self.yielding.contested(stream.route.path_to(self.fabric.hosts[host].switch)):
            cause = f"other traffic is using the link from {arc[0]} to {arc[1]}"
        else:
            cause = "a link on its path may be faulty, or slower than the topology says"
        return f"sustained loss lowered the rate toward {host}; {cause}"

    def delays(self, transfer: Transfer, hosts: Iterable[str], absent_only: bool = False) -> list[str]:
        delays = []
        for host in hosts:
            if not (agent := self.fabric.agents.get(host)):
                delays.append(f"waiting for the agent at {host} to connect")
            elif transfer.id in agent.held_up and not absent_only:
                delays.append(f"{host}: {agent.held_up[transfer.id]}")
        return delays

    def warn(self, transfer: Transfer, warning: str) -> None:
        if warning not in transfer.warnings and len(transfer.warnings) < _MOST_WARNINGS:
            log.warning("transfer %s: %r", transfer.id, warning)
            transfer.warnings += (warning,)
            self.ledger.changed(transfer)


def first_few(texts: Iterable[str]) -> str:
    listed = list(dict.fromkeys(texts))
    return "; ".join(listed[:3]) + (f"; and {len(listed) - 3} more" if len(listed) > 3 else "")
