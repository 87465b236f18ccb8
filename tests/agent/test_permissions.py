"""An agent that is not root, and so is bound by file modes."""

import os
import shutil
import tempfile
import time
from pathlib import Path

import pytest

from tests.agent.harness import Copier, snapshot
from tests.agent.test_copies import assert_copied
from tests.agent.test_mirrors import make
from tests.agent.test_resume import bytes_read
from tests.support import wait_for

NOBODY = 65534


@pytest.fixture
def tmp_path():
    """A folder that an ordinary user owns and can reach, and that user's rights for the test."""
    folder, user = Path(tempfile.mkdtemp()), os.geteuid()
    if user == 0:
        os.chown(folder, NOBODY, NOBODY)
        os.seteuid(NOBODY)
    yield folder
    os.seteuid(user)
    for parent, names, _ in os.walk(folder):
        for name in names:
            Path(parent, name).chmod(0o700)
    shutil.rmtree(folder)


def test_a_forbidden_destination_fails_before_any_content_is_sent(source, target):
    (source / "data").write_bytes(b"content")
    (target / "locked").mkdir(0o555)
    copier = Copier(source, target, dest=b"locked/data").run()
    assert (copier.error, copier.payload) == (
        "cannot write 'locked/data': no permission to write in its folder",
        0,
    )


def test_an_unreadable_file_is_named_and_the_others_arrive(source, target):
    (source / "data").mkdir()
    for name in ("open", "secret"):
        (source / "data" / name).write_bytes(b"content")
    (source / "data" / "secret").chmod(0)
    assert Copier(source, target).run().error == "'data/secret': the source cannot read it: Permission denied"
    assert os.listdir(target / "data") == ["open"]
    assert snapshot(target / "data" / "open") == snapshot(source / "data" / "open")


def test_nothing_is_deleted_beneath_what_the_source_cannot_read(source, target):
    make(source / "data", "file", "locked/a", "listable/a")
    make(target / "data", "gone", "locked/a", "locked/b/c", "listable/a")
    (source / "data/locked").chmod(0)
    (source / "data/listable").chmod(0o444)
    copier = Copier(source, target, delete=True).run()
    assert (copier.report("failed"), copier.report("deleted")) == (
        ["data/listable/a", "data/locked"],
        ["data/gone"],
    )
    (target / "data/listable").chmod(0o755)
    assert (target / "data/locked/b/c").exists() and (target / "data/listable/a").exists()


@pytest.mark.parametrize("options", [{}, {"delete": True, "atomic": True}])
def test_read_only_folders_are_sent_and_then_updated(source, target, options):
    (source / "data").mkdir()
    for version in (b"first", b"the second"):
        (source / "data").chmod(0o755)
        (source / "data" / "file").unlink(missing_ok=True)
        (source / "data" / "file").write_bytes(version)
        (source / "data" / "file").chmod(0o444)
        (source / "data").chmod(0o555)
        source.chmod(0o555)
        assert_copied(source, target, **options)


@pytest.fixture
def foreign(target):
    """A folder that the agent may write in, with an owner and a group that are not its own."""
    if os.getuid() != 0:
        pytest.skip("only root can make another user's folder")
    os.seteuid(0)
    (target / "data").mkdir()
    os.chown(target / "data", 4343, 4242)
    (target / "data").chmod(0o2777)
    os.seteuid(NOBODY)
    yield target / "data"
    os.seteuid(0)
    shutil.rmtree(target / "data")
    os.seteuid(NOBODY)


def test_another_users_folder_is_filled_with_a_warning_and_gives_its_group(source, target, foreign):
    (source / "data").mkdir()
    (source / "data/file").write_bytes(b"content")
    for _ in range(2):
        copier = Copier(source, target).run()
        assert copier.error is None
        (warning,) = copier.warnings
        assert warning.startswith("could not give 'data' the source's mode or time")
    assert snapshot(foreign / "file") == snapshot(source / "data/file")
    assert (foreign / "file").stat().st_gid == 4242


def test_a_read_only_source_is_read_once_for_two_transfers(rig, a):
    (a.root / "data").write_bytes(b"1" * 1_000_000)
    a.root.chmod(0o555)
    wait_for(lambda: time.time() - (a.root / "data").stat().st_ctime > 0.05)
    first = rig.prepare(a, "first", b"data")
    assert os.listdir(a.root) == ["data"]
    os.seteuid(os.getuid())  # the counters are not an ordinary user's to read after a change of user
    before = bytes_read()
    assert rig.prepare(a, "second", b"data").content == first.content
    assert bytes_read() - before < 10_000
