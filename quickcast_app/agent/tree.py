"""What is known of one replica's files. Surveying, writing and publishing each add to it."""

from dataclasses import dataclass, field

from quickcast_app.agent.faults import Faults
from quickcast_app.agent.files import block_is_right
from quickcast_app.agent.hashes import HashCache, Stamp
from quickcast_app.agent.root import Cursor, Root
from quickcast_app.agent.staging import Staging
from quickcast_app.transport.manifest import Manifest
from quickcast_app.transport.ranges import RangeSet


@dataclass
class FileTree:
    root: Root
    top: bytes  # the path of the manifest's first entry
    manifest: Manifest
    checksum: bool
    staging: Staging
    hashes: HashCache
    verified: RangeSet = field(default_factory=RangeSet)
    # The files that need no replacing, by index, with the stamp that proves it, if one does.
    kept: dict[int, Stamp | None] = field(default_factory=dict)
    hashes_stand: bool = False  # the cache has every file, and every file is kept

    def __post_init__(self) -> None:
        self.cursor = Cursor(self.root, self.top)
        self.faults = Faults(self.top, self.manifest)

    def verify_staged(self, index: int, start: int, end: int) -> bool:
        """Reads one block of a staged file back, and records it if it is right."""
        if right := block_is_right(self.staging.file(index), self.manifest, index, start, end):
            base = self.manifest.starts[index]
            self.verified.add(base + start, base + end)
        return right

    def rest(self) -> None:
        """Closes every descriptor, as the job is ending."""
        self.cursor.close()
        self.staging.rest()
