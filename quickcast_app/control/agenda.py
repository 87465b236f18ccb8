"""Which transfers have to be reconciled: now, at each tick, and when something happens to a host."""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice

from quickcast_app.control.model import Stream, Transfer

MOST_AT_ONCE = 200  # transfers reconciled in a row, during which nothing is read and no rates go out
_ANY_HOST = ""


class Agenda:
    def __init__(self, transfers: Iterable[Transfer]) -> None:
        self.dirty: set[Transfer] = set()  # something has changed for these
        self.waiting = OrderedDict[Transfer, None]()  # and these are looked at again at each tick
        # Those that have not ended. Without it, thousands of agents that connect at once would each search them all.
        self._by_host: dict[str, dict[Transfer, None]] = {}
        for transfer in transfers:
            self.dirty.add(transfer)
            self.reconciled(transfer, waiting=False)

    def mark(self, streams: Iterable[Stream]) -> None:
        self.dirty.update(stream.partition.transfer for stream in streams)

    def wake(self) -> None:
        """Marks those that wait. If they are many, they take turns."""
        self.dirty.update(islice(self.waiting, MOST_AT_ONCE))

    def reconciled(self, transfer: Transfer, waiting: bool) -> None:
        self.waiting.pop(transfer, None)
        if waiting:
            self.waiting[transfer] = None
        order = transfer.order
        hosts = (_ANY_HOST,) if order.from_any else (order.source, *transfer.receivers)
        listed = transfer in self._by_host.get(hosts[0], ())
        if not (listed or transfer.outcome):
            for host in hosts:
                self._by_host.setdefault(host, {})[transfer] = None
        elif listed and transfer.outcome:
            for host in hosts:
                del self._by_host[host][transfer]
                if not self._by_host[host]:
                    del self._by_host[host]

    def transfers_of(self, host: str) -> list[Transfer]:
        """Those in which it has a part, or may get one."""
        return [*self._by_host.get(host, ()), *self._by_host.get(_ANY_HOST, ())]

    def streams_of(self, host: str) -> list[Stream]:
        """The open ones that it sends, or still needs."""
        return [
            stream
            for transfer in self.transfers_of(host)
            for partition in (*transfer.partitions, *transfer.successors)
            for stream in partition.streams
            if host == stream.route.sender
            or (host in stream.route.receivers and not transfer.receivers[host].outcome)
        ]
