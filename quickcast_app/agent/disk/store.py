from collections.abc import Callable
from functools import partial

from quickcast_app import messages as m
from quickcast_app.agent.backend import Copy, Original
from quickcast_app.agent.disk.catalogs import Catalogs
from quickcast_app.agent.disk.claims import Claims
from quickcast_app.agent.disk.copy import Disk, DiskCopy
from quickcast_app.agent.disk.report import Reports
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.disk.source import measure, read_source
from quickcast_app.agent.disk.staging import sweep_partial_copies
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.agent.system import Workers
from quickcast_app.slices import Slices


class DiskStore:
    def __init__(self, root: Root, workers: Workers) -> None:
        self.workers = workers
        self._disk = Disk(root, Catalogs(root), Claims(root), Reports(root))

    def scan(self, order: m.Prepare) -> Callable[[], Original | None]:
        workspace = Workspace(self._disk.root)
        return Slices(read_source(workspace, self._disk.catalogs, order), workspace.rest)

    def measure(self, order: m.Measure) -> Callable[[], int | None]:
        workspace = Workspace(self._disk.root)
        return Slices(measure(workspace, order.path, order.selection), workspace.rest)

    def list_files(self, order: m.ListFiles) -> Callable[[], list[m.Row]]:
        return partial(self._disk.reports.read, order)

    def create(self, order: m.Expect, after: Copy | None = None) -> Copy:
        return DiskCopy(self._disk, order, after.written if isinstance(after, DiskCopy) else {})

    def sweep(self, max_age: float) -> None:
        """Removes the partial copies, catalogs and reports that no transfer has touched for `max_age` seconds."""
        self._disk.catalogs.sweep(max_age)
        self._disk.reports.files.sweep(max_age)
        sweep_partial_copies(Workspace(self._disk.root), self._disk.claims, max_age)
