"""`done` means that the copy is the source's, whatever else touches the destination meanwhile."""

import os
import shutil

import pytest

from quickcast_app import messages as m
from quickcast_app.manifest.version1 import MIN_BLOCK_SIZE as BLOCK
from tests.agent.harness import Copier, partial_files, snapshot
from tests.agent.test_copies import assert_copied, noise
from tests.agent.test_resume import overwrite


@pytest.fixture
def second_sync(source, target):
    """Half way through, having skipped `data/old`."""
    (source / "data").mkdir()
    (source / "data/old").write_bytes(noise(BLOCK))
    assert_copied(source, target)
    (source / "data/new").write_bytes(noise(2 * BLOCK, 1))
    return Copier(source, target).run(fraction=0.3)


@pytest.mark.parametrize("change", ["by hand", "keeping its time", "by a transfer", "into a link"])
def test_a_skipped_file_that_changes_meanwhile_is_named_and_the_next_sync_mends_it(
    source, target, second_sync, change
):
    if change == "by a transfer":
        (source / "other").write_bytes(noise(BLOCK, 2))
        assert Copier(source, target, b"other", b"data/old").run().error is None
    elif change == "into a link":
        (target / "data/old").unlink()
        (target / "data/old").symlink_to("new")
    else:
        overwrite(target / "data/old", 7, keep_time=change == "keeping its time")
    assert second_sync.run().error.startswith("'data/old': it was changed at the receiver")
    assert 0 < assert_copied(source, target).payload <= BLOCK


def test_a_skipped_file_that_is_only_touched_or_replaced_by_its_like_is_right(source, target, second_sync):
    (target / "data/old").unlink()
    (target / "data/old").write_bytes(noise(BLOCK))
    assert second_sync.run().error is None
    assert snapshot(target / "data") == snapshot(source / "data")


def test_a_skipped_file_that_is_removed_with_its_folder_is_named(target, second_sync):
    shutil.rmtree(target / "data")
    assert second_sync.run().error == "'data/old': it was removed at the receiver during the transfer"
    assert os.listdir(target / "data") == ["new"]


@pytest.mark.parametrize("size", [100, 2 * BLOCK])
@pytest.mark.parametrize("end", ["source", "target"])
def test_the_same_size_and_time_prove_nothing(source, target, size, end):
    (source / "data").write_bytes(noise(size))
    os.utime(source / "data", (1000, 1000))
    assert_copied(source, target)
    overwrite(source.parent / end / "data", 7, keep_time=True)
    assert 0 < assert_copied(source, target).payload < 3000


def test_a_destinations_parent_that_is_removed_is_made_again(source, target):
    (source / "data").write_bytes(noise(4 * BLOCK))
    (target / "in/here").mkdir(parents=True)
    copier = Copier(source, target, dest=b"in/here/data").run(fraction=0.5)
    shutil.rmtree(target / "in")
    assert copier.run().error is None
    assert snapshot(target / "in/here/data") == snapshot(source / "data")


@pytest.mark.parametrize("name", ["first", "second"])
@pytest.mark.parametrize(
    "damage", [os.unlink, lambda path: os.truncate(path, 0), lambda path: overwrite(path, 7)]
)
def test_a_staged_file_that_is_removed_or_changed_is_never_published(source, target, name, damage):
    (source / "data").mkdir()
    (source / "data/first").write_bytes(noise(BLOCK // 2, 1))
    (source / "data/second").write_bytes(noise(8 * BLOCK))
    copier = Copier(source, target).run(fraction=0.5)
    by_size = sorted(partial_files(target), key=lambda path: path.stat().st_size)
    damage(by_size[name == "second"])
    assert "partial copy" in copier.run().error
    assert not (target / "data" / name).exists()
    assert_copied(source, target)


def test_a_root_that_is_removed_is_named(source, target):
    (source / "data").write_bytes(noise(4 * BLOCK))
    copier = Copier(source, target).run(fraction=0.5)
    shutil.rmtree(target)
    assert f"the agent's root, '{target}', has been removed" in copier.run().error


def hold_before_publishing(rig, a, b, transfer, path, dest):
    """Returns once the transfer's publishing has been handed to a worker that is stuck."""
    b.workers.after_job = lambda kind: kind == "write" and b.workers.stuck.add("write")
    rig.send(a, [b], transfer, path, dest)
    rig.clock.run_until(lambda: b.workers.stuck and b.workers.unfinished)
    b.workers.after_job = lambda kind: None


def test_publishing_outlasts_a_cancel_and_its_outcome_is_kept_until_the_next_forget(rig, a, b):
    (a.root / "data").mkdir()
    for number in range(40):
        (a.root / "data" / str(number)).write_bytes(b"content")
    hold_before_publishing(rig, a, b, "one", b"data", b"data")
    b.obey(m.Forget("one"))
    b.obey(m.Forget("one"))
    assert (b.agent.transfers(), b.agent.streams()) == (("one",), ())
    b.workers.release()
    assert (outcome := b.wait_for(m.Received, "one")).error is None
    assert snapshot(b.root / "data") == snapshot(a.root / "data")
    b.said.clear()
    b.welcome()
    assert (b.last(m.Received), b.agent.transfers()) == (outcome, ("one",))
    b.obey(m.Forget("one"))
    assert b.agent.transfers() == ()


def test_publishing_outlasts_the_agents_closing(rig, a, b):
    (a.root / "data").write_bytes(b"content")
    hold_before_publishing(rig, a, b, "one", b"data", b"data")
    b.agent.close()
    b.workers.release()
    b.workers.drain()
    assert snapshot(b.root / "data") == snapshot(a.root / "data")


@pytest.mark.parametrize(("path", "dest"), [(b"two", b"data"), (b"two/file", b"./data/file")])
def test_an_overlapping_transfer_waits_for_a_forgotten_ones_publishing_and_wins(rig, a, b, path, dest):
    for name in ("one", "two"):
        (a.root / name).mkdir()
        (a.root / name / "file").write_text(name)
    shutil.copytree(a.root / "two", b.root / "data")  # so a survey that did not wait would skip it
    hold_before_publishing(rig, a, b, "one", b"one", b"data")
    rig.tell_all(m.Forget("one"))
    rig.send(a, [b], "two", path, dest)
    rig.clock.run_for(20)
    assert b.held_up == {
        "one": "it is putting the files in place",
        "two": "it is waiting for another transfer to the same path",
    }
    b.workers.release()
    assert b.wait_for(m.Received, "two").error is None
    assert (b.root / "data/file").read_text() == "two"
    rig.clock.run_for(1)
    assert (b.held_up, a.troubles()) == ({}, {None})


def test_a_transfer_that_is_cancelled_while_it_waits_to_publish_changes_nothing(rig, a, b):
    (a.root / "one").write_text("one")
    (a.root / "two").write_text("two")
    late = rig.send(a, [b], "two", b"two", b"data")
    rig.clock.run_until(lambda: "scan" in b.workers.submitted and not b.workers.unfinished)
    rig.set_rate(a, late, 0)
    hold_before_publishing(rig, a, b, "one", b"one", b"data")
    rig.clock.run_for(0.01)
    b.workers.stuck.clear()  # the job that is held stays held
    rig.set_rate(a, late, 100e6)
    rig.clock.run_until(lambda: "another transfer" in b.held_up.get("two", ""))
    b.obey(m.Forget("two"))
    b.workers.release()
    b.workers.drain()
    assert (b.agent.transfers(), (b.root / "data").read_text()) == (("one",), "one")


@pytest.mark.parametrize("first_ends", [True, False])
def test_new_content_under_a_known_transfer_is_not_answered_with_the_old(rig, a, b, first_ends):
    (a.root / "data").write_text("old")
    if first_ends:
        rig.send(a, [b], "id", b"data")
        b.wait_for(m.Received, "id")
    else:
        hold_before_publishing(rig, a, b, "id", b"data", b"data")
    (a.root / "data").write_text("newer")
    b.said.clear()
    rig.send(rig.host(a.root), [b], "id", b"data")
    b.workers.release()
    assert b.wait_for(m.Received, "id").error is None
    assert (b.root / "data").read_text() == "newer"


def test_a_transfer_that_follows_a_cancel_at_once_resumes_from_it(rig, a, b):
    (a.root / "data").write_bytes(noise(8 * BLOCK))
    second = rig.prepare(a, "two", b"data")
    rig.send(a, [b], "one", b"data")
    rig.clock.run_until(lambda: b.workers.submitted.count("write") == 5)
    b.workers.stuck.add("write")
    rig.tell_all(m.Forget("one"))
    a.sent.clear()
    rig.start(a, [b], second, b"data")
    rig.clock.run_for(1)
    b.workers.release()
    assert b.wait_for(m.Received, "two").error is None
    assert sum(map(len, a.sent)) < 4.2 * BLOCK
