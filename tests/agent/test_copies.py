import os
import random
import shutil
import stat

import pytest

from quickcast_app.manifest import version1
from quickcast_app.manifest.version1 import MIN_BLOCK_SIZE as BLOCK
from tests.agent.harness import Copier, partial_files, snapshot
from tests.transport.memory import Path


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def assert_copied(source, target, **options):
    copier = Copier(source, target, **options).run()
    assert copier.error is None
    assert snapshot(target / "data") == snapshot(source / "data")
    assert partial_files(target) == []
    return copier


@pytest.mark.parametrize("size", [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK + 17])
@pytest.mark.parametrize("version", [1, 2])
def test_sizes_around_a_block(source, target, size, version):
    (source / "data").write_bytes(noise(size))
    assert assert_copied(source, target, version=version).payload == size


def test_more_than_65536_blocks(source, target, monkeypatch):
    monkeypatch.setattr(version1, "choose_block_size", lambda size: 16)  # or it would take 17 GB
    (source / "data").write_bytes(noise(65_537 * 16))
    assert_copied(source, target, version=1)


@pytest.mark.parametrize("path", [b"data", b"data/", b"./data//"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_with_every_kind_of_entry(source, target, path, version):
    data = source / "data"
    (data / "empty folder").mkdir(parents=True)
    (data / "a" / "b" / "c").mkdir(parents=True)
    for number, name in enumerate(
        [b"new\nline", b"-rf", b"\xff\xfe", b"x" * 255, "Zürich".encode(), b".quickcast"]
    ):
        (data / "a" / os.fsdecode(name)).write_bytes(noise(number * 700, number))
    (data / "a" / "b" / "c" / "large").write_bytes(noise(2 * BLOCK + 5))
    (data / "a" / "-rf").chmod(0o751)
    (data / "relative").symlink_to("a/b")
    (data / "outside").symlink_to("/etc/passwd")
    (data / "dangling").symlink_to(os.fsdecode(b"no\xffwhere"))
    os.utime(data / "a" / "b", ns=(1, 1_234_567_890_123_456_789))
    (data / "a" / "b").chmod(0o555)
    assert_copied(source, target, path=path, version=version)
    assert assert_copied(source, target, path=path, version=version).payload == 0


def test_an_empty_folder(source, target):
    (source / "data").mkdir()
    assert_copied(source, target)


def test_a_path_longer_than_the_kernel_takes_at_once(source, target):
    def descend(top, make):
        folder = os.open(top, os.O_RDONLY)
        for name in ["data", *["d" * 250] * 20]:
            if make:
                os.mkdir(name, dir_fd=folder)
            parent, folder = folder, os.open(name, os.O_RDONLY, dir_fd=folder)
            os.close(parent)
        file = os.open("deep", os.O_RDWR | os.O_CREAT * make, dir_fd=folder)
        os.close(folder)
        return open(file, "r+b")

    with descend(source, make=True) as file:
        file.write(b"down here")
    assert Copier(source, target).run().error is None
    with descend(target, make=False) as file:
        assert file.read() == b"down here"


def test_small_files_share_datagrams(source, target):
    for number in range(3000):
        folder = source / "data" / str(number % 30)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / str(number)).write_bytes(noise(number % 100, number))
    assert len(assert_copied(source, target).datagrams) < 300


def test_setuid_is_dropped_and_special_files_are_skipped_with_a_warning(source, target):
    (source / "data").mkdir()
    (source / "data" / "tool").write_bytes(b"#!/bin/sh")
    (source / "data" / "tool").chmod(0o6755)
    os.mkfifo(source / "data" / "pipe")
    copier = Copier(source, target).run()
    assert copier.error is None
    assert copier.warnings == ["skipped 'data/pipe', a device, socket or named pipe"]
    assert os.listdir(target / "data") == ["tool"]
    assert stat.S_IMODE((target / "data" / "tool").stat().st_mode) == 0o755


def test_the_destination_can_differ_and_its_folders_are_made(source, target):
    (source / "data").write_bytes(b"content")
    assert Copier(source, target, dest=b"new/place/name").run().error is None
    assert (target / "new/place/name").read_bytes() == b"content"


def test_nothing_has_its_final_name_before_the_end(source, target):
    (source / "data").write_bytes(noise(8 * BLOCK))
    (target / "data").write_bytes(b"the old version")
    copier = Copier(source, target).run(fraction=0.9)
    assert (target / "data").read_bytes() == b"the old version"
    assert copier.run().error is None
    assert snapshot(target / "data") == snapshot(source / "data")


def test_the_bytes_reach_the_disk_before_the_name_and_the_name_before_done(source, target, monkeypatch):
    (source / "data").write_bytes(b"content")
    calls, fsync, rename = [], os.fsync, os.rename

    def record_fsync(descriptor):
        calls.append("folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", record_fsync)
    monkeypatch.setattr(
        os, "rename", lambda *names, **folders: (calls.append("rename"), rename(*names, **folders))
    )
    assert_copied(source, target)
    assert calls == ["file", "rename", "folder", "rename"]  # the last is the report's


@pytest.mark.parametrize("change", ["rewritten", "rewritten unseen", "cut short", "deleted"])
def test_a_file_that_changes_fails_by_name_and_the_others_arrive(source, target, change):
    (source / "data").mkdir()
    (target / "data").mkdir()
    for name in "abc":
        (source / "data" / name).write_bytes(noise(4 * BLOCK, ord(name)))
    (target / "data" / "b").write_bytes(b"the old version")
    copier = Copier(source, target).run(fraction=0.5)
    victim = source / "data" / "b"
    before = victim.stat()
    if change == "deleted":
        victim.unlink()
    else:
        victim.write_bytes(noise(BLOCK if change == "cut short" else 4 * BLOCK, 9))
        os.utime(victim, ns=(0, before.st_mtime_ns + (change != "rewritten unseen")))
    assert "'data/b'" in copier.run().error
    assert "changed or vanished at the source" in copier.error
    assert (target / "data" / "b").read_bytes() == b"the old version"
    for name in "ac":
        assert snapshot(target / "data" / name) == snapshot(source / "data" / name)


def test_an_entry_that_is_in_the_way_is_kept_and_named(source, target):
    (source / "data").mkdir()
    for name in ("blocked", "free"):
        (source / "data" / name).write_bytes(b"new")
    (target / "data" / "blocked").mkdir(parents=True)
    (target / "data" / "blocked" / "precious").write_bytes(b"old")
    assert (
        Copier(source, target).run().error.startswith("'data/blocked': a folder is in the way of this file")
    )
    assert (target / "data" / "blocked" / "precious").read_bytes() == b"old"
    assert (target / "data" / "free").read_bytes() == b"new"


def test_a_folder_at_a_files_destination_fails_before_any_content_is_sent(source, target):
    (source / "data").write_bytes(noise(BLOCK))
    (target / "data").mkdir()
    copier = Copier(source, target).run()
    assert (copier.error, copier.payload) == ("cannot write 'data': a folder of that name is in the way", 0)


def test_two_transfers_to_one_destination_do_not_mix(source, target):
    for name in ("one", "two"):
        (source / name).write_bytes(noise(4 * BLOCK, name))
    first = Copier(source, target, b"one", b"data").run(fraction=0.5)
    second = Copier(source, target, b"two", b"data").run(fraction=0.5)
    for copier, name in ((first, "one"), (second, "two")):
        assert copier.run().error is None
        assert snapshot(target / "data") == snapshot(source / name)


def test_a_partial_copy_that_someone_removes_is_a_failure_not_a_wrong_copy(source, target):
    (source / "data").write_bytes(noise(8 * BLOCK))
    copier = Copier(source, target).run(fraction=0.5)
    shutil.rmtree(target / ".quickcast")
    assert "the partial copy of 'data' was removed from '.quickcast'" in copier.run().error
    assert not (target / "data").exists()


@pytest.mark.parametrize("seed", range(30))
def test_any_faults_and_restarts_end_in_an_identical_copy(source, target, seed):
    pick = random.Random(seed)
    (source / "data").mkdir()
    for number in range(pick.randint(1, 6)):
        size = pick.choice([0, 10, 5000, BLOCK, 2 * BLOCK + 1])
        (source / "data" / str(number)).write_bytes(pick.randbytes(size))
    copier = Copier(source, target, version=1 + bool(seed % 3))
    path = Path(0.01, loss=pick.uniform(0, 0.2), jitter=0.005, duplicates=0.05, corruption=0.05)
    for _ in range(pick.randint(1, 4)):
        copier.run(path, fraction=pick.random(), seed=seed)
        if pick.random() < 0.4:
            copier.sender.stop()
            copier.restart_sender()
        else:
            copier.kill_receiver()
            for partial in partial_files(target):
                if pick.random() < 0.5:  # as a power cut can leave it
                    os.truncate(partial, pick.randint(0, partial.stat().st_size))
                    os.truncate(partial, pick.randint(0, 3 * BLOCK))
            copier.restart_receiver()
    assert copier.run(path, seed=seed).error is None
    assert snapshot(target / "data") == snapshot(source / "data")


def test_a_copy_that_is_done_leaves_no_staging_folder(source, target):
    (source / "data").write_bytes(b"content")
    assert_copied(source, target)
    assert os.listdir(target / ".quickcast/partial-2") == []
