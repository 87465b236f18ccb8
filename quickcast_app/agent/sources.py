"""The transfers that this host is the source of, from the controller's `Prepare` until its `Forget`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from quickcast_app import messages as m
from quickcast_app.agent.backend import Backend, Store
from quickcast_app.agent.generated import GeneratedBackend, generated_manifest
from quickcast_app.agent.jobs import Jobs, explain
from quickcast_app.agent.replica import Replica
from quickcast_app.paths import describe
from quickcast_app.transport.manifest import digest

log = logging.getLogger(__name__)

_SMALL_BYTES = 1 << 16  # so little content is read along with the scan, and its streams wait for no disk


@dataclass
class Offer:
    """A replica as streams send it: the encoded manifest, and then the content."""

    replica: Replica
    jobs: Jobs
    encoded: bytes
    content: m.Content
    small_content: bytes | None


@dataclass
class _SharedScan:
    """Transfers that come after a scan has begun share the next, since the source may have changed in between.

    That one finds the first one's hashes in the cache, so the bytes are read once.
    """

    jobs: Jobs
    served: list[str]
    next: list[str] = field(default_factory=list)


_Scanned = tuple[Backend, bytes, m.Content, bytes | None]


class Sources:
    def __init__(
        self, store: Store, new_jobs: Callable[[], Jobs], tell: Callable[[m.FromAgent], None]
    ) -> None:
        self.offers: dict[str, Offer] = {}
        self._store = store
        self._new_jobs = new_jobs
        self._tell = tell
        self._scans: dict[tuple[bytes, bool], _SharedScan] = {}  # by path and `checksum`
        self._scanning: dict[str, _SharedScan] = {}  # the same, by transfer

    def transfers(self) -> list[str]:
        return [*self._scanning, *self.offers]

    def held_up(self) -> dict[str, str]:
        holders: dict[str, Offer | _SharedScan] = {**self._scanning, **self.offers}
        return {transfer: cause for transfer, holder in holders.items() if (cause := holder.jobs.held_up)}

    def prepare(self, order: m.Prepare) -> None:
        transfer = order.transfer
        if offer := self.offers.get(transfer):
            self._tell(m.Prepared(transfer, offer.content, offer.replica.warnings))
        elif order.path is None:
            backend = GeneratedBackend(generated_manifest(transfer.encode(), order.size))
            self._offer(transfer, None, _encode(backend))
        elif transfer not in self._scanning:
            if scan := self._scans.get((order.path, order.checksum)):
                scan.next.append(transfer)
                self._scanning[transfer] = scan
            else:
                self._scan(order.path, order.checksum, [transfer])

    def measure(self, order: m.Measure) -> None:
        def measured(size: int, error: BaseException | None) -> None:
            if error:
                self._tell(m.Measured(order.question, 0, explain(error, f"read {describe(order.path)}")))
            else:
                self._tell(m.Measured(order.question, size))

        self._new_jobs().run("scan", self._store.measure(order.path), measured)

    def cannot_send(self, transfer: str, reason: str) -> None:
        log.warning("transfer %s: %s", transfer, reason)
        self._tell(m.Unsendable(transfer, reason))

    def forget(self, transfer: str) -> None:
        if scan := self._scanning.pop(transfer, None):
            if transfer in scan.served:
                scan.served.remove(transfer)
            else:
                scan.next.remove(transfer)
        if offer := self.offers.pop(transfer, None):
            offer.replica.close(keep=True, done=lambda _: None)

    def _scan(self, path: bytes, checksum: bool, transfers: list[str]) -> None:
        scan = self._scans[path, checksum] = _SharedScan(self._new_jobs(), transfers)
        self._scanning.update(dict.fromkeys(transfers, scan))
        read = self._store.scan(path, checksum)

        def job() -> _Scanned | None:
            backend = read()
            return _encode(backend) if backend else None

        scan.jobs.run(
            "scan", job, partial(self._scanned, path, checksum), wanted=lambda: bool(scan.served or scan.next)
        )

    def _scanned(self, path: bytes, checksum: bool, scanned: _Scanned, error: BaseException | None) -> None:
        scan = self._scans.pop((path, checksum))
        for transfer in scan.served:
            del self._scanning[transfer]
            if error:
                self.cannot_send(transfer, explain(error, f"read {describe(path)}"))
            else:
                self._offer(transfer, path, scanned)
        if scan.next:
            self._scan(path, checksum, scan.next)

    def _offer(self, transfer: str, path: bytes | None, scanned: _Scanned) -> None:
        backend, encoded, content, small_content = scanned
        jobs = self._new_jobs()
        offer = self.offers[transfer] = Offer(
            Replica(backend, jobs, complete=True), jobs, encoded, content, small_content
        )
        self._tell(m.Prepared(transfer, content, offer.replica.warnings))
        log.info("transfer %s: sending %s", transfer, describe(path))


def _encode(backend: Backend) -> _Scanned:
    size, small_content = backend.manifest.size, None
    if 0 < size <= _SMALL_BYTES and len(pieces := backend.read([(0, size)])) == 1:
        small_content = pieces[0].data  # otherwise part has changed, which the streams' own reads will find
    encoded = backend.manifest.encode()
    return backend, encoded, m.Content(size, len(encoded), digest(encoded)), small_content
