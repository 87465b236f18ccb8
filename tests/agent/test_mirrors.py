"""Selecting, deleting, replacing atomically, and saying what was done."""

import os
import shutil
from functools import partial

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.disk.exchange import GRACE
from tests.agent.harness import Copier, partial_files, snapshot
from tests.agent.test_copies import assert_copied, noise
from tests.agent.test_resume import overwrite, settle

BOTH = pytest.mark.parametrize("atomic", [False, True])


def make(top, *paths):
    """A path with a final slash is a folder, and `a->b` a symbolic link. A file holds its own whole path."""
    for path in paths:
        name, _, leads_to = path.partition("->")
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        if leads_to:
            (top / name).symlink_to(leads_to)
        elif path.endswith("/"):
            (top / name).mkdir(exist_ok=True)
        else:
            (top / name).write_text(str(top / name))


def names(top):
    return sorted(set(snapshot(top)) - {"."})


@BOTH
def test_what_the_source_lacks_is_deleted_and_types_are_replaced(source, target, atomic):
    make(source / "data", "was file/a", "was folder", "was link/b", "link->x")
    make(
        target / "data",
        "was file",
        "was folder/deep/c",
        "was link->../outside",
        "link/d",
        "gone/e",
        "door->../outside",
    )
    make(target, "outside/precious")
    os.mkfifo(target / "data/pipe")
    (target / "data/gone").chmod(0o555)
    copier = assert_copied(source, target, delete=True, atomic=atomic)
    assert names(target / "outside") == ["precious"]
    assert len(copier.report("deleted")) == copier.tally.counts["deleted"] == 11
    assert copier.report("added")[:3] == ["data/link", "data/was file", "data/was file/a"]


@BOTH
@pytest.mark.parametrize("folder_first", [False, True])
def test_the_destination_itself_can_change_its_type(source, target, atomic, folder_first):
    make(source, "data" if folder_first else "data/file")
    make(target, "data/file" if folder_first else "data")
    assert "of that name is in the way" in Copier(source, target, atomic=atomic).run().error
    assert_copied(source, target, delete=True, atomic=atomic)


@BOTH
def test_past_max_delete_nothing_changes_and_nothing_is_sent(source, target, atomic):
    make(source / "data", "new")
    make(target / "data", "a", "b/c")
    before, copier = snapshot(target), Copier(source, target, delete=True, max_delete=2, atomic=atomic).run()
    assert copier.error == "it would delete 3 entries in 'data', and max_delete allows 2; nothing was changed"
    assert (copier.payload, snapshot(target)) == (0, before)
    assert_copied(source, target, delete=True, max_delete=3, atomic=atomic)


def test_max_delete_also_counts_what_appears_during_the_transfer(source, target):
    make(target / "data", "old")
    make(source, "data/")
    (source / "data/large").write_bytes(noise(2_000_000))
    copier = Copier(source, target, delete=True, max_delete=1).run(fraction=0.5)
    make(target / "data", "late")
    assert "would delete 2 entries" in copier.run().error
    assert names(target / "data") == ["late", "old"]


@BOTH
@pytest.mark.parametrize("left", [[], ["lost+found/"], ["only.log"]])
def test_an_empty_source_deletes_nothing_unless_max_delete_allows_it(source, target, left, atomic):
    make(source, "data/", *(f"data/{name}" for name in left))
    make(target / "data", "a", "b/c")
    options = {"delete": True, "exclude": ["*.log"], "atomic": atomic}
    assert Copier(source, target, **options).run().error.startswith("the source has no files")
    assert names(target / "data") == ["a", "b", "b/c"]
    assert Copier(source, target, max_delete=3, **options).run().error is None
    assert names(target / "data") == [name.rstrip("/") for name in left if name != "only.log"]


@BOTH
def test_excluded_entries_are_not_sent_and_are_left_alone_with_their_folders(source, target, atomic):
    make(source / "data", "file", "app.log", "cache/theirs", "keep.log")
    make(target / "data", "app.log", "cache/deep/ours", "gone/old.log", "gone/old", "cache/link->x")
    kept = {name: (target / "data" / name).stat().st_ino for name in ("app.log", "cache", "gone/old.log")}
    before = snapshot(target / "data/cache")
    copier = Copier(
        source, target, exclude=["*.log", "!keep.log", "/cache/"], delete=True, atomic=atomic
    ).run()
    assert (copier.error, copier.report("deleted"), copier.report("added")) == (
        None,
        ["data/gone/old"],
        ["data/file", "data/keep.log"],
    )
    assert {name: (target / "data" / name).stat().st_ino for name in kept} == kept
    assert snapshot(target / "data/cache") == before


def test_an_excluded_log_that_grows_does_not_fail_the_transfer(source, target):
    make(source / "data", "app.log")
    (source / "data/large").write_bytes(noise(1_000_000))
    copier = Copier(source, target, exclude=["*.log"])
    (source / "data/app.log").write_text("more")
    assert (copier.run().error, names(target / "data")) == (None, ["large"])


def test_an_excluded_folder_is_not_replaced_by_a_file_of_its_name(source, target):
    make(source / "data", "cache")
    make(target / "data", "cache/precious")
    assert "an excluded entry" in Copier(source, target, exclude=["cache/"], delete=True).run().error
    assert names(target / "data") == ["cache", "cache/precious"]


@BOTH
def test_a_list_of_files_sends_and_deletes_only_what_it_names(source, target, atomic):
    make(source / "data", "a/1", "a/2", "b/3", "c")
    make(target / "data", "a/gone", "a/other", "b/extra", "unlisted")
    copier = Copier(source, target, files=["a/1", "a/gone", "b"], delete=True, atomic=atomic).run()
    assert (copier.error, names(target / "data")) == (None, ["a", "a/1", "a/other", "b", "b/3", "unlisted"])
    assert copier.warnings == ["the list of files names 'data/a/gone', which the source does not have"]


def test_followed_links_arrive_as_what_they_lead_to(source, target, tmp_path):
    make(source, "blobs/1", "blobs/set/2", "data/file->../blobs/1", "data/folder->../blobs/set")
    make(source, "data/out->" + str(tmp_path), "data/own->../.quickcast", "blobs/set/again->../1")
    copier = Copier(source, target, follow_links=True).run()
    assert copier.error is None
    assert copier.warnings == [
        "symbolic links lead outside the agent's root, so they stay links: 'data/out', 'data/own'"
    ]
    for name, real in (("file", "blobs/1"), ("folder/2", "blobs/set/2"), ("folder/again", "blobs/1")):
        assert snapshot(target / "data" / name) == snapshot(source / real)


def test_a_followed_link_that_dangles_or_circles_fails_by_name_and_protects_its_copy(source, target):
    make(source, "data/file", "data/mounted->../absent", "data/sub/up->..", "data/self->self")
    make(target, "data/mounted/precious")
    copier = Copier(source, target, follow_links=True, delete=True).run()
    assert copier.report("failed") == ["data/mounted", "data/self", "data/sub/up"]
    assert "leads to nothing" in copier.error and "circle" in copier.error
    assert names(target / "data") == ["file", "mounted", "mounted/precious", "sub"]


def test_every_failure_is_in_the_report(source, target):
    make(source / "data", *(f"{number:04}" for number in range(2100)))
    make(target / "data", *(f"{number:04}/" for number in range(2050)))
    copier = Copier(source, target).run()
    assert copier.error.endswith("; and 2,040 more")
    assert copier.tally.counts == {"failed": 2050, "added": 50}
    assert copier.report("failed") == [f"data/{number:04}" for number in range(2050)]
    copier.receiver.store.sweep(-1)
    copier.receiver.obey(m.ListFiles(1, "id", "failed", 0, 1))
    copier.receiver.workers.drain()
    assert "no longer has that report" in copier.receiver.last(m.Listed).error


# Atomic


def test_an_atomic_change_keeps_unchanged_files_and_extras_and_leaves_nothing_behind(source, target):
    make(source / "data", "same", "edited", "touched", "sub/link->x")
    assert_copied(source, target, atomic=True)
    make(target / "data", "extra/file")
    inodes = [(target / "data" / name).stat().st_ino for name in ("same", "extra/file")]
    old_tree, old = os.open(target / "data", os.O_RDONLY), snapshot(target / "data")
    (source / "data/edited").write_text("new")
    os.utime(source / "data/touched", (5, 5))
    copier = Copier(source, target, atomic=True)
    copier.rig.start(copier.sender, [copier.receiver], copier.prepared, b"data", options=copier.options)
    copier.rig.clock.run_until(lambda: (target / "data/edited").read_text() == "new")
    copier.rig.clock.run_for(GRACE / 2)
    assert snapshot(os.readlink(f"/proc/self/fd/{old_tree}")) == old
    os.close(old_tree)
    assert copier.receiver.wait_for(m.Received, "id").error is None
    copier.receiver.workers.drain()
    assert [(target / "data" / name).stat().st_ino for name in ("same", "extra/file")] == inodes
    assert ((target / "data/same").stat().st_nlink, partial_files(target)) == (1, [])
    assert {k: v for k, v in snapshot(target / "data").items() if "extra" not in k} == snapshot(
        source / "data"
    )


def test_one_failed_file_keeps_the_whole_old_tree_and_the_rest_is_not_sent_again(source, target):
    make(source / "data", "a", "b", "gone")
    assert_copied(source, target)
    before = snapshot(target / "data")
    (source / "data/gone").unlink()
    for name in "ab":
        (source / "data" / name).write_bytes(noise(100_000, name))
    copier = Copier(source, target, atomic=True, delete=True)
    (source / "data/b").write_text("changed meanwhile")
    assert copier.run().error == (
        "'data/b': it changed or vanished at the source during the transfer; nothing was changed"
    )
    assert (snapshot(target / "data"), copier.tally.counts) == (before, {"failed": 1})
    assert assert_copied(source, target, atomic=True, delete=True).payload == len("changed meanwhile")


class Killed(BaseException):
    pass


CALLS = ("mkdir", "link", "symlink", "rename", "unlink", "rmdir", "utime", "fchmod", "pwrite", "fsync")


@BOTH
def test_a_kill_at_any_step_leaves_whole_files_or_a_whole_tree_and_the_next_run_mends_it(
    tmp_path, atomic, monkeypatch
):
    source, pristine = tmp_path / "source", tmp_path / "pristine"
    make(source / "data", "same", "edited", "moved", "retyped", "sub/gone", "sub/link->old")
    os.utime(source / "data/moved", (5, 5))
    shutil.copytree(source, pristine, symlinks=True)
    make(pristine / "data", "logs/own")
    for name in ("retyped", "sub/gone", "sub/link"):
        (source / "data" / name).unlink()
    make(source / "data", "retyped/new", "sub/link->new")
    (source / "data/edited").write_text("new")
    (source / "data/moved").rename(source / "data/sub/moved")
    os.link(source / "data/same", source / "data/twin")
    old, new, options = (
        snapshot(pristine / "data"),
        snapshot(source / "data"),
        {"exclude": ["logs"], "delete": True},
    )
    new |= {name: facts for name, facts in old.items() if name.startswith("logs")}
    outcomes = set()
    for steps in range(1000):
        target = shutil.copytree(pristine, tmp_path / str(steps), symlinks=True)
        settle(target / "data/moved")
        copier, left = Copier(source, target, atomic=atomic, **options), iter(range(steps))
        with monkeypatch.context() as patch:
            for name in CALLS:
                patch.setattr(os, name, partial(call_or_die, left, getattr(os, name)))
            try:
                copier.run()
                break
            except Killed:
                if (claims := copier.receiver.store._disk.claims)._names:  # as the kernel would
                    os.close(claims._folder)
        found = snapshot(target / "data")
        if atomic:
            contents = [
                {name: (facts[0], facts[2]) for name, facts in it.items()} for it in (found, old, new)
            ]
            outcomes.add(contents[1:].index(contents[0]))
        for name, (_, _, content) in found.items():
            assert ".quickcast-" in name or content in [it[name][2] for it in (old, new) if name in it]
        assert Copier(source, target, atomic=atomic, **options).run().error is None
        assert (snapshot(target / "data"), partial_files(target)) == (new, [])
    assert steps > 20 and outcomes == ({0, 1} if atomic else set())


def call_or_die(left, real, *arguments, **options):
    if next(left, None) is None:
        raise Killed
    return real(*arguments, **options)


# Only looking


def test_verify_names_each_kind_of_difference_and_changes_nothing(source, target):
    make(source / "data", "same", "missing", "retyped", "mode", "link->a", "own.log")
    (source / "data/rotten").write_bytes(noise(200_000))
    assert_copied(source, target)
    assert Copier(source, target, purpose="verify").run().error is None
    for name in ("missing", "retyped", "link", "own.log"):
        (target / "data" / name).unlink()
    make(target / "data", "retyped/", "link->b", "extra")
    (target / "data/mode").chmod(0o600)
    overwrite(target / "data/rotten", 100_000, keep_time=True)
    before, copier = (
        snapshot(target / "data"),
        Copier(source, target, purpose="verify", exclude=["*.log"]).run(),
    )
    assert (
        copier.error == "'data' differs from the source: 1 missing, 1 extra, 2 content, 1 type, 1 attributes"
    )
    assert {change: copier.report(change) for change in copier.tally.counts} == {
        "missing": ["data/missing"],
        "extra": ["data/extra"],
        "content": ["data/link", "data/rotten"],
        "type": ["data/retyped"],
        "attributes": ["data/mode"],
    }
    assert (copier.payload, snapshot(target / "data")) == (0, before)


def test_a_dry_run_foretells_the_transfer_and_changes_nothing(source, target):
    make(source / "data", "same", "gone/old")
    (source / "data/large").write_bytes(data := noise(500_000))
    assert_copied(source, target)
    shutil.rmtree(source / "data/gone")
    make(source / "data", "new/file")
    (source / "data/large").write_bytes(b"1" + data)
    before, dry = snapshot(target / "data"), Copier(source, target, purpose="dry_run", delete=True).run()
    foretold = {change: dry.rows(change) for change in dry.tally.counts}
    assert (dry.error, dry.payload, snapshot(target / "data")) == (None, 0, before)
    refused = Copier(source, target, purpose="dry_run", delete=True, max_delete=1).run()
    assert "would delete 2 entries" in refused.error and refused.report("deleted") == [
        "data/gone/old",
        "data/gone",
    ]
    real = assert_copied(source, target, delete=True)
    assert (real.tally, real.payload) == (dry.tally, dry.tally.lacked)
    assert {change: real.rows(change) for change in real.tally.counts} == foretold
