"""An agent that is not root, and so is bound by file modes."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.agent.harness import Copier, snapshot
from tests.agent.test_copies import assert_copied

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


def test_read_only_folders_are_sent_and_then_updated(source, target):
    (source / "data").mkdir()
    for version in (b"first", b"the second"):
        (source / "data").chmod(0o755)
        (source / "data" / "file").unlink(missing_ok=True)
        (source / "data" / "file").write_bytes(version)
        (source / "data" / "file").chmod(0o444)
        (source / "data").chmod(0o555)
        source.chmod(0o555)
        assert_copied(source, target)
