"""The agent's own folder inside its root: partial copies and cached hashes. See docs/agent.md for the format."""

import contextlib
import fcntl
import itertools
import os
import shutil
import time
import zlib
from collections.abc import Sequence

import msgspec

from quickcast_app.agent.files import write_all
from quickcast_app.agent.root import READ_FLAGS, Root, closing, open_subfolder
from quickcast_app.paths import STATE_FOLDER
from quickcast_app.transport.manifest import digest

# The number is the format's version.
PARTIAL = [STATE_FOLDER, b"partial-1"]
HASHES = [STATE_FOLDER, b"hashes-1"]

Stamp = tuple[int, int, int, int]  # size, modification time, change time, inode
KnownHashes = dict[bytes, tuple[Stamp, bytes]]


def stored_name(path: bytes) -> bytes:
    return digest(path)[:16].hex().encode()


def _try_lock(folder: int) -> bool:
    try:
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return os.fstat(folder).st_nlink > 0  # else its last owner removed it meanwhile


class Staging:
    """The folder where the files for one destination grow until they are whole. Locked while in use."""

    def __init__(self, root: Root, destination: Sequence[bytes]) -> None:
        self._root = root
        with closing(root.open_folder(PARTIAL, 0o700)) as partial:
            # Transfers to the same destination at the same time each get a folder.
            for number in itertools.count():
                self._name = b"%s-%d" % (stored_name(b"/".join(destination)), number)
                with contextlib.suppress(FileNotFoundError):
                    self.folder = open_subfolder(partial, self._name, 0o700)
                    if _try_lock(self.folder):
                        break
                    os.close(self.folder)
                if not os.fstat(partial).st_nlink:
                    raise FileNotFoundError(0, "the agent's folder for partial copies was removed")

    def close(self, keep: bool) -> None:
        with closing(self.folder), contextlib.suppress(OSError):
            if keep and os.listdir(self.folder):
                os.utime(self.folder)  # its age counts from now
            else:
                with closing(self._root.open_folder(PARTIAL)) as partial:
                    shutil.rmtree(os.fsdecode(self._name), dir_fd=partial)


def load_hashes(root: Root, source: Sequence[bytes], block_size: int) -> KnownHashes:
    """The hashes from the last time that `source` was sent. They only save time, so any fault gives none."""
    try:
        with closing(root.open_folder(HASHES)) as folder:
            descriptor = os.open(stored_name(b"/".join(source)), READ_FLAGS, dir_fd=folder)
        with open(descriptor, "rb") as file:
            size, known = msgspec.msgpack.decode(zlib.decompress(file.read()), type=tuple[int, KnownHashes])
    except (OSError, zlib.error, ValueError):
        return {}
    return known if size == block_size else {}


def save_hashes(root: Root, source: Sequence[bytes], block_size: int, known: KnownHashes) -> None:
    data = zlib.compress(msgspec.msgpack.encode((block_size, known)), 1)
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
    # A read-only root can still send. A torn write fails zlib's checksum when it is loaded.
    with (
        contextlib.suppress(OSError),
        closing(root.open_folder(HASHES, 0o700)) as folder,
        closing(os.open(stored_name(b"/".join(source)), flags, 0o600, dir_fd=folder)) as file,
    ):
        write_all(file, data, 0)


def sweep(root: Root, max_age: float) -> None:
    """Removes the partial copies and cached hashes that no transfer has touched for `max_age` seconds."""
    oldest = time.time() - max_age
    with contextlib.suppress(OSError), closing(root.open_folder(HASHES)) as folder:
        for item in list(os.scandir(folder)):
            if item.stat(follow_symlinks=False).st_mtime < oldest:
                os.unlink(item.name, dir_fd=folder)
    with contextlib.suppress(OSError), closing(root.open_folder(PARTIAL)) as folder:
        for name in os.listdir(folder):
            with contextlib.suppress(OSError), closing(open_subfolder(folder, os.fsencode(name))) as staging:
                touched = [item.stat(follow_symlinks=False).st_mtime for item in os.scandir(staging)]
                if max([os.fstat(staging).st_mtime, *touched]) < oldest and _try_lock(staging):
                    shutil.rmtree(name, dir_fd=folder)
