import os
import shutil
import time
import zlib
from pathlib import Path

import msgspec
import pytest
from blake3 import blake3

from quickcast_app import messages as m
from quickcast_app.agent.disk.catalogs import Catalogs
from quickcast_app.agent.disk.report import Reports
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.disk.state_files import stored_name
from quickcast_app.manifest.chunks import ContentCutter
from quickcast_app.manifest.version1 import MIN_BLOCK_SIZE as BLOCK
from tests.agent.harness import Copier, partial_files, snapshot
from tests.agent.rig import Rig
from tests.agent.test_copies import assert_copied, noise
from tests.manifest.support import finish, new_scratch
from tests.support import wait_for


def overwrite(path, offset, keep_time=False):
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"different")
    os.utime(path, ns=(0, before.st_mtime_ns + (0 if keep_time else 10**9)))


def settle(path):
    """Waits until any write to it would give it another stamp."""
    wait_for(lambda: time.time() - path.stat().st_ctime > 0.03)


def bytes_read():
    with open("/proc/self/io") as counters:
        return int(counters.readline().split()[1])


@pytest.fixture
def interrupted(source, target):
    (source / "data").write_bytes(noise(10 * BLOCK))
    Copier(source, target).run(fraction=0.65).kill_receiver()
    (partial,) = partial_files(target)
    return partial


def test_after_a_restart_only_the_rest_is_sent(source, target, interrupted):
    rest = 10 * BLOCK - interrupted.stat().st_size
    assert rest <= assert_copied(source, target).payload < rest + BLOCK < 6 * BLOCK


def test_a_damaged_partial_copy_is_mended(source, target, interrupted):
    rest = 10 * BLOCK - interrupted.stat().st_size
    overwrite(interrupted, BLOCK + 5)
    assert rest < assert_copied(source, target).payload < rest + 2 * BLOCK


def test_a_partial_copy_of_an_older_source_is_used_only_where_it_is_right(source, target, interrupted):
    overwrite(source / "data", 0)
    os.truncate(source / "data", 3 * BLOCK + 1)
    assert 0 < assert_copied(source, target).payload <= BLOCK


def test_a_partial_copy_in_format_2_is_resumed(source, target):
    """The layout is spelled out, as a released agent may have left it so."""
    (source / "data/deep").mkdir(parents=True)
    (source / "data/deep/whole").write_bytes(noise(BLOCK))
    folder = target / ".quickcast/partial-2/28a249c2e4d3a92bc0a16ed8f1b5cf83-0/tree/deep"
    folder.mkdir(parents=True)
    for name in ("whole", "gone"):
        (folder / name).write_bytes(noise(BLOCK))
    assert assert_copied(source, target).payload == 0


def test_a_catalog_and_a_report_in_format_1_are_read(target):
    shutil.copytree(Path(__file__).parent / "format-1", target / ".quickcast")
    known = finish(Catalogs(Root(target)).load(b"data", ContentCutter(), new_scratch()))
    assert [(it.path, it.size, it.chunks) for it in known.files] == [(b"large", 200_000, 3), (b"small", 5, 0)]
    assert known.table[2][1] == 200_000
    rows = Reports(Root(target)).read(m.ListFiles(0, "id", "added", 1, 10))
    assert rows == [m.Row(b"data/large", 200_000), m.Row(b"data/small", 5)]


@pytest.mark.parametrize("version", [1, 2])
def test_a_partial_copy_in_format_1_is_resumed(source, target, version):
    """The layout is spelled out, as a released agent may have left it so."""
    (source / "data").write_bytes(noise(2 * BLOCK))
    folder = target / ".quickcast/partial-1/28a249c2e4d3a92bc0a16ed8f1b5cf83-0"
    folder.mkdir(parents=True)
    (folder / "af1349b9f5f9a1a6a0404dea36dcc949").write_bytes(noise(2 * BLOCK)[:BLOCK])
    assert BLOCK <= assert_copied(source, target, version=version).payload < 1.3 * BLOCK


@pytest.mark.parametrize("version", [1, 2])
def test_a_partial_folder_in_format_1_is_resumed(source, target, version):
    """As a6e2410 leaves one: a file that is whole, one that is not, and one that the source no longer has."""
    (source / "data/deep").mkdir(parents=True)
    folder = target / ".quickcast/partial-1/28a249c2e4d3a92bc0a16ed8f1b5cf83-0"
    folder.mkdir(parents=True)
    for name, kept in {"whole": 2 * BLOCK, "deep/begun": BLOCK + 99, "gone": 10}.items():
        (source / "data" / name).write_bytes(noise(2 * BLOCK, name))
        (folder / blake3(name.encode()).hexdigest(16)).write_bytes(noise(2 * BLOCK, name)[:kept])
    (source / "data/gone").unlink()
    assert BLOCK <= assert_copied(source, target, version=version).payload < 1.3 * BLOCK


def test_a_hash_cache_in_format_1_is_used(source, target):
    data = noise(2 * BLOCK)
    (source / "data").write_bytes(data)
    found = (source / "data").stat()
    stamp = [found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino]
    hashes = blake3(data[:BLOCK]).digest() + blake3(data[BLOCK:]).digest()
    cache = source / ".quickcast/hashes-1/28a249c2e4d3a92bc0a16ed8f1b5cf83"
    cache.parent.mkdir(parents=True)
    cache.write_bytes(zlib.compress(msgspec.msgpack.encode([BLOCK, {b"": [stamp, hashes]}])))
    before = bytes_read()
    copier = Copier(source, target, version=1)
    assert bytes_read() - before < BLOCK
    assert copier.run().error is None


def test_a_file_of_4_gib_and_a_byte(source, target):
    """All but its ends is a hole, which a partial copy that is one hole already has right."""
    size = 2**32 + 1
    with (source / "data").open("wb") as file:
        file.write(b"first")
        file.seek(size - 4)
        file.write(b"last")
    folder = target / ".quickcast/partial-1" / f"{stored_name(b'data').decode()}-0"
    folder.mkdir(parents=True)
    with (folder / stored_name(b"").decode()).open("wb") as file:
        file.truncate(size)
    copier = Copier(source, target).run()
    assert (copier.error, copier.payload) == (None, 9)
    with (target / "data").open("rb") as file:
        assert (file.read(5), file.seek(-4, os.SEEK_END), file.read()) == (b"first", size - 4, b"last")


@pytest.mark.parametrize(("version", "most"), [(1, BLOCK + 4 + 3), (2, 5000)])
def test_sending_again_moves_only_what_changed(source, target, version, most):
    (source / "data").mkdir()
    for name in ("edited", "grown", "same", "touched", "removed"):
        (source / "data" / name).write_bytes(noise(4 * BLOCK, name))
    assert_copied(source, target)
    overwrite(source / "data" / "edited", 2 * BLOCK + 1)
    with (source / "data" / "grown").open("ab") as file:
        file.write(b"more")
    os.utime(source / "data" / "touched", ns=(5, 5))
    (source / "data" / "same").chmod(0o600)
    (source / "data" / "added").write_bytes(b"new")
    (source / "data" / "removed").unlink()
    copier = Copier(source, target, version=version).run()
    assert copier.error is None and 0 < copier.payload <= most
    copy = snapshot(target / "data")
    assert copy.pop("removed")  # it was not told to delete
    assert copy == snapshot(source / "data")


def test_unchanged_files_are_read_at_neither_end_unless_checksum_is_given(source, target):
    size = 40 * BLOCK
    (source / "data").write_bytes(noise(size))
    wait_for(lambda: time.time() - (source / "data").stat().st_ctime > 0.05)
    assert_copied(source, target)

    before = bytes_read()
    assert Copier(source, target).run().payload == 0
    assert bytes_read() - before < BLOCK

    before = bytes_read()
    assert Copier(source, target, checksum=True).run().payload == 0
    assert bytes_read() - before > 2 * size
    assert snapshot(target / "data") == snapshot(source / "data")


def test_a_torn_hash_cache_is_ignored(source, target):
    (source / "data").write_bytes(noise(BLOCK))
    wait_for(lambda: time.time() - (source / "data").stat().st_ctime > 0.05)
    Copier(source, target)
    (cache,) = (source / ".quickcast/catalogs-1").iterdir()
    cache.write_bytes(cache.read_bytes()[:-10] + bytes(10))
    assert_copied(source, target)


def test_a_hard_linked_snapshot_is_not_changed(source, target):
    (source / "data").write_bytes(noise(BLOCK))
    assert_copied(source, target)
    os.link(target / "data", target / "snapshot")
    before = snapshot(target / "snapshot")
    (source / "data").chmod(0o600)
    assert assert_copied(source, target).payload == 0
    assert snapshot(target / "snapshot") == before


def test_only_old_and_unused_partial_copies_are_swept(source, target, interrupted):
    (source / "busy").write_bytes(noise(10 * BLOCK))
    busy = Copier(source, target, b"busy").run(fraction=0.5)
    Rig().host(target).store.sweep(max_age=3600)
    assert len(partial_files(target)) == 2
    for path in partial_files(target):
        os.utime(path, (0, 0))
        os.utime(path.parent, (0, 0))
    Rig().host(target).store.sweep(max_age=3600)
    assert not interrupted.parent.exists()
    assert busy.run().error is None
