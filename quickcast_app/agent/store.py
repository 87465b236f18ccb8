"""The store that keeps an agent's data in the files under its root."""

from quickcast_app.agent.backend import Backend
from quickcast_app.agent.claims import Claims
from quickcast_app.agent.disk import DiskBackend
from quickcast_app.agent.hashes import HashCache
from quickcast_app.agent.root import Root
from quickcast_app.agent.scan import Scan
from quickcast_app.agent.slices import Slices, Steps
from quickcast_app.agent.staging import Staging, sweep_partial_copies
from quickcast_app.agent.system import Workers
from quickcast_app.agent.tree import FileTree
from quickcast_app.paths import split_path
from quickcast_app.transport.manifest import Manifest


class DiskStore:
    def __init__(self, root: Root, workers: Workers) -> None:
        self.workers = workers
        self._root = root
        self._hashes = HashCache(root)
        self._claims = Claims(root)

    def scan(self, path: bytes, checksum: bool) -> Slices[Backend]:
        scan = Scan(self._root, path)

        def steps() -> Steps[Backend]:
            manifest = yield from scan.make_manifest(self._hashes, checksum)
            return DiskBackend(self._tree(scan.top, manifest, checksum), scan.warnings, is_source=True)

        return Slices(steps(), scan.rest)

    def measure(self, path: bytes) -> Slices[int]:
        scan = Scan(self._root, path)
        return Slices(scan.measure(), scan.rest)

    def create(self, path: bytes, manifest: Manifest, checksum: bool) -> Backend:
        return DiskBackend(self._tree(b"/".join(split_path(path)), manifest, checksum), [], is_source=False)

    def sweep(self, max_age: float) -> None:
        """Removes the partial copies and cached hashes that no transfer has touched for `max_age` seconds."""
        self._hashes.sweep(max_age)
        sweep_partial_copies(self._root, self._claims, max_age)

    def _tree(self, top: bytes, manifest: Manifest, checksum: bool) -> FileTree:
        staging = Staging(self._root, self._claims, top, manifest)
        return FileTree(self._root, top, manifest, checksum, staging, self._hashes)
