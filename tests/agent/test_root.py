"""The agent keeps to its root by itself, whatever the controller or the other end asks."""

import os

import pytest

from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.version1 import MIN_BLOCK_SIZE as BLOCK
from tests.agent.harness import Copier, snapshot
from tests.agent.test_copies import noise


@pytest.fixture
def outside(tmp_path, source, target):
    folder = tmp_path / "outside"
    folder.mkdir()
    (folder / "secret").write_bytes(b"secret")
    for root in (source, target):
        (root / "door").symlink_to(folder)
        (root / "window").symlink_to("../outside/secret")
    before = snapshot(folder)
    yield folder
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (b"../outside/secret", "has '..'"),
        (b"a/../../outside/secret", "has '..'"),
        (b"/etc/hostname", "is absolute"),
        (b"door/secret", "symbolic link"),
        (b"door", "symbolic link"),
        (b"window", "symbolic link"),
        (b".quickcast/hashes-1", "keeps for itself"),
        (b".", "names no file"),
        (b"nul\0", "NUL"),
        (b"x" * 256, "too long"),
    ],
)
def test_both_ends_refuse(source, target, outside, path, cause):
    with pytest.raises(QuickCastError, match=cause):
        Copier(source, target, path)
    (source / "data").write_bytes(b"new")
    assert cause in Copier(source, target, dest=path).run().error


def test_a_missing_or_special_source_is_named(source, target):
    os.mkfifo(source / "pipe")
    with pytest.raises(QuickCastError, match="cannot read 'absent/file': No such file"):
        Copier(source, target, b"absent/file")
    with pytest.raises(QuickCastError, match="'pipe' is neither a regular file nor a folder"):
        Copier(source, target, b"pipe")


def test_a_source_link_that_stays_inside_is_followed(source, target):
    (source / "v3").write_bytes(b"weights")
    (source / "latest").symlink_to("v3")
    assert Copier(source, target, b"latest").run().error is None
    assert snapshot(target / "latest") == snapshot(source / "v3")


def test_links_inside_the_destination_are_never_written_through(source, target, outside):
    (source / "data" / "folder").mkdir(parents=True)
    (source / "data" / "folder" / "secret").write_bytes(b"overwritten")
    (source / "data" / "file").write_bytes(b"overwritten")
    (target / "data").mkdir()
    (target / "data" / "folder").symlink_to(outside)
    (target / "data" / "file").symlink_to(outside / "secret")
    assert "'folder' is a symbolic link" in Copier(source, target).run().error
    assert snapshot(target / "data" / "file") == snapshot(source / "data" / "file")


def test_a_link_swapped_in_during_the_transfer_is_not_followed(source, target, outside):
    (source / "data").write_bytes(noise(4 * BLOCK))
    (target / "folder").mkdir()
    copier = Copier(source, target, dest=b"folder/secret").run(fraction=0.5)
    (target / "folder").rmdir()
    (target / "folder").symlink_to(outside)
    assert "symbolic link" in copier.run().error


def test_a_state_folder_that_is_a_link_is_not_followed(source, target, outside):
    (source / "data").write_bytes(b"new")
    (target / ".quickcast").symlink_to(outside)
    assert "symbolic link" in Copier(source, target).run().error
