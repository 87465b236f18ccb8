"""The transfers that this host is the source of, from the controller's `Prepare` until its `Forget`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from quickcast_app import messages as m
from quickcast_app.agent.backend import Original, Store
from quickcast_app.agent.generated import GeneratedOriginal
from quickcast_app.agent.jobs import Jobs, explain
from quickcast_app.agent.replica import Replica
from quickcast_app.paths import describe
from quickcast_app.transport.ranges import Range, RangeSet

log = logging.getLogger(__name__)

_SMALL_BYTES = 1 << 16  # so little content is read along with the scan, and its streams wait for no disk


@dataclass
class Offer:
    """A replica as streams send it."""

    replica: Replica
    jobs: Jobs
    root: bytes
    stages: list[int]
    content: m.Content
    warnings: tuple[str, ...]
    small_content: bytes
    entries: int = 0

    def announcement(self, transfer: str) -> m.Prepared:
        return m.Prepared(transfer, self.content, self.warnings, self.entries, self.stages[-1])

    @property
    def complete(self) -> bool:
        return True

    def refresh(self) -> None:
        """A relay's root and stages are not known at first."""

    def held(self, wanted: RangeSet, direction: m.Direction | None) -> list[Range]:
        return list(wanted)


@dataclass
class _SharedScan:
    """Transfers that come after a scan has begun share the next, since the source may have changed in between.

    That one finds the first one's hashes in the cache, so the bytes are read once.
    """

    jobs: Jobs
    served: list[str]
    next: list[str] = field(default_factory=list)


_Scanned = tuple[Original, bytes]


class Sources:
    def __init__(
        self, store: Store, new_jobs: Callable[[], Jobs], tell: Callable[[m.FromAgent], None]
    ) -> None:
        self.offers: dict[str, Offer] = {}
        self.drafts: dict[str, Offer] = {}
        self._store = store
        self._new_jobs = new_jobs
        self._tell = tell
        self._scans: dict[m.Prepare, _SharedScan] = {}  # by the order, without its transfer
        self._scanning: dict[str, _SharedScan] = {}  # the same, by transfer
        self._versions: dict[str, int] = {}

    def transfers(self) -> list[str]:
        return [*self._scanning, *self.offers]

    def held_up(self) -> dict[str, str]:
        holders: dict[str, Offer | _SharedScan] = {**self._scanning, **self.offers}
        return {transfer: cause for transfer, holder in holders.items() if (cause := holder.jobs.held_up)}

    def prepare(self, order: m.Prepare) -> None:
        transfer = order.transfer
        if self._versions.get(transfer, order.version) != order.version:
            self.forget(transfer)
        self._versions[transfer] = order.version
        if offer := self.offers.get(transfer) or self.drafts.get(transfer):
            self._tell(offer.announcement(transfer))
        elif order.path is None:
            self._offer(transfer, None, _with_small_content(GeneratedOriginal(transfer.encode(), order.size)))
        elif transfer not in self._scanning:
            if scan := self._scans.get(shared := replace(order, transfer="")):
                scan.next.append(transfer)
                self._scanning[transfer] = scan
            else:
                self._scan(shared, [transfer])

    def measure(self, order: m.Measure) -> None:
        def measured(size: int, error: BaseException | None) -> None:
            if error:
                self._tell(m.Measured(order.question, 0, explain(error, f"read {describe(order.path)}")))
            else:
                self._tell(m.Measured(order.question, size))

        self._new_jobs().run("scan", self._store.measure(order), measured)

    def cannot_send(self, transfer: str, reason: str) -> None:
        log.warning("transfer %s: %s", transfer, reason)
        self._tell(m.Unsendable(transfer, reason))

    def forget(self, transfer: str) -> None:
        self._versions.pop(transfer, None)
        if scan := self._scanning.pop(transfer, None):
            if transfer in scan.served:
                scan.served.remove(transfer)
            else:
                scan.next.remove(transfer)
        for offer in filter(None, (self.offers.pop(transfer, None), self.drafts.pop(transfer, None))):
            offer.replica.closed = True

    def _scan(self, order: m.Prepare, transfers: list[str]) -> None:
        scan = self._scans[order] = _SharedScan(self._new_jobs(), transfers)
        self._scanning.update(dict.fromkeys(transfers, scan))
        read = self._store.scan(order)

        def job() -> _Scanned | None:
            original = read()
            return _with_small_content(original) if original else None

        def finished(scanned: _Scanned, error: BaseException | None) -> None:
            if error or not scanned[0].content.draft:
                self._scanned(order, scanned, error)
                return
            for transfer in scan.served:
                self._offer(transfer, order.path, scanned)
            run()

        run = partial(scan.jobs.run, "scan", job, finished, wanted=lambda: bool(scan.served or scan.next))
        run()

    def _scanned(self, order: m.Prepare, scanned: _Scanned, error: BaseException | None) -> None:
        scan, path = self._scans.pop(order), order.path
        for transfer in scan.served:
            del self._scanning[transfer]
            if error:
                self.drafts.pop(transfer, None)
                self.cannot_send(transfer, explain(error, f"read {describe(path)}"))
            else:
                self._offer(transfer, path, scanned)
        if scan.next:
            self._scan(order, scan.next)

    def _offer(self, transfer: str, path: bytes | None, scanned: _Scanned) -> None:
        (original, small_content), jobs = scanned, self._new_jobs()
        facts = original.root, original.stages, original.content, tuple(original.warnings)
        held = self.drafts if original.content.draft else self.offers
        offer = held[transfer] = Offer(Replica(original, jobs), jobs, *facts, small_content, original.entries)
        self._tell(offer.announcement(transfer))
        log.info(
            "transfer %s: %s %s", transfer, "hashing" if original.content.draft else "sending", describe(path)
        )


def _with_small_content(original: Original) -> _Scanned:
    start, size = original.stages[-1], original.content.size
    if 0 < size <= _SMALL_BYTES and len(pieces := original.read([(start, start + size)])) == 1:
        return original, pieces[0].data or b""
    return original, b""  # if part has changed, the streams' own reads will find that
