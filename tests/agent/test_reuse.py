"""A copy costs what has changed."""

import os
import random
import shutil

import pytest

from quickcast_app import messages as m
from quickcast_app.agent import incoming
from quickcast_app.agent.disk import fetch, filling, walk
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest import entries
from tests.agent.harness import Copier, hard_links, options_of, snapshot
from tests.agent.test_copies import assert_copied, noise
from tests.agent.test_resume import bytes_read, settle
from tests.transport.memory import Path

SIZE = 3_000_000


def log(lines, seed=0):
    pick = random.Random(seed)
    return b"".join(
        b"10.0.0.%d GET /item/%d 200\n" % (pick.randrange(99), pick.randrange(9999)) for _ in range(lines)
    )


def many_files(folder, count, size=2000):
    for number in range(count):
        path = folder / f"part{number % 7}" / f"file{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(size, number))


def test_a_byte_inserted_costs_a_few_kilobytes(source, target):
    (source / "data").write_bytes(data := noise(SIZE))
    assert_copied(source, target)
    (source / "data").write_bytes(data[:1_000_000] + b"!" + data[1_000_000:])
    copier = assert_copied(source, target)
    assert 0 < copier.payload == copier.tally.lacked < 3000
    assert copier.wire < 10_000


@pytest.mark.parametrize("options", [{}, {"compress": True}])
def test_scattered_edits_are_asked_for_a_window_at_a_time(source, target, monkeypatch, options):
    for module in (incoming, filling, fetch):
        monkeypatch.setattr(module, "MOST_RANGES", 20)
    (source / "data").write_bytes(data := bytearray(log(100_000)))
    assert_copied(source, target)
    data[::10_000] = b"?" * len(data[::10_000])
    (source / "data").write_bytes(data)
    copier = Copier(source, target, **options).run(Path(0.01, loss=0.05))
    assert (copier.error, (target / "data").read_bytes()) == (None, data)
    assert copier.tally.lacked < 0.2 * len(data)


@pytest.mark.parametrize("delete", [False, True])
def test_a_renamed_folder_costs_a_page_or_two_and_with_delete_no_space(source, target, delete):
    many_files(source / "data/before", 1500)
    os.utime(source / "data/before/part0/file0", (5, 5))
    assert_copied(source, target)
    inode = (target / "data/before/part0/file0").stat().st_ino
    (source / "data/before").rename(source / "data/renamed")
    copier = Copier(source, target, delete=delete).run()
    assert (copier.error, copier.payload, (target / "data/before").exists()) == (None, 0, not delete)
    assert copier.wire < 0.01 * 1500 * 2000
    assert snapshot(target / "data/renamed") == snapshot(source / "data/renamed")
    assert ((target / "data/renamed/part0/file0").stat().st_ino == inode) == delete
    assert not hard_links(target / "data")


def test_a_new_version_is_filled_from_its_basis_and_shares_only_read_only_files(source, target):
    many_files(source / "data", 20)
    (source / "data/large").write_bytes(data := noise(SIZE))
    (source / "data/frozen").write_bytes(noise(5000, "frozen"))
    (source / "data/frozen").chmod(0o444)
    settle(source / "data/frozen")
    assert Copier(source, target, dest=b"v1").run().error is None
    (target / "current").symlink_to("v1")
    before = snapshot(target / "v1")
    (source / "data/large").unlink()
    (source / "data/larger").write_bytes(b"new" + data)
    copier = assert_copied(source, target, basis=["absent", "current"])
    assert copier.payload < 3000
    assert copier.warnings == ["did not use the basis 'absent', which is not here or cannot be read"]
    assert (snapshot(target / "v1"), hard_links(target)) == (
        before,
        {frozenset({"v1/frozen", "data/frozen"})},
    )


def test_a_basis_that_is_wrong_by_the_time_it_is_read_only_costs_the_bytes(rig, a, b):
    (a.root / "data").write_bytes(data := noise(40_000_000))
    (b.root / "old").write_bytes(data)
    options = options_of(basis=["old"])
    rig.send(a, [b], "id", b"data", options=options, rate=1e9)
    rig.clock.run_until(lambda: list(b.root.glob(".quickcast/partial-2/*/tree")))
    os.truncate(b.root / "old", 39_000_000)
    assert (b.wait_for(m.Received, "id").error, (b.root / "data").read_bytes() == data) == (None, True)
    assert 1_000_000 < sum(map(len, a.sent)) < 1_500_000


def test_what_repeats_within_a_transfer_is_sent_once(source, target):
    (source / "data").mkdir()
    for name, content in {"a": noise(SIZE), "b": noise(SIZE), "c": b"shifted" + noise(SIZE) * 2}.items():
        (source / "data" / name).write_bytes(content)
    (source / "data/a").chmod(0o040)
    assert SIZE <= assert_copied(source, target).payload < 1.2 * SIZE
    assert not hard_links(target / "data")


def test_holes_stay_holes_and_zeros_stay_allocated_and_neither_is_sent(source, target):
    (source / "data").mkdir()
    (source / "data/zeros").write_bytes(bytes(SIZE))
    for name, size in (("image", 8 << 20), ("empty", 5000)):
        with (source / "data" / name).open("wb") as file:
            file.seek(1 << 20)
            file.write(noise(4000))
            file.truncate(size)
    copier = assert_copied(source, target)
    assert copier.wire < 7000
    space = {name: (target / "data" / name).stat().st_blocks * 512 for name in ("zeros", "image", "empty")}
    assert space["zeros"] >= SIZE and space["image"] <= 16_384 and not space["empty"]


def test_a_terabyte_of_hole_is_neither_read_nor_counted_as_space(source, target):
    with (source / "data").open("wb") as file:
        file.seek(10**12)
        file.write(b"end")
    before, copier = bytes_read(), Copier(source, target).run()
    assert (copier.error, copier.payload, (target / "data").stat().st_size) == (None, 3, 10**12 + 3)
    assert bytes_read() - before < 10**7


@pytest.mark.parametrize("options", [{}, {"atomic": True}])
def test_hard_links_are_kept_made_and_broken_as_at_the_source(source, target, options):
    data = source / "data"
    (data / "sub").mkdir(parents=True)
    (data / "b").write_bytes(noise(100_000))
    edits = [
        lambda: os.link(data / "b", data / "sub/c"),
        lambda: os.link(data / "b", data / "a"),
        lambda: (data / "b").chmod(0o600),
        lambda: ((data / "b").unlink(), shutil.copy2(data / "a", data / "b")),
        lambda: (data / "a").write_bytes(b"short"),
    ]
    for edit, payload in zip(edits, (100_000, 0, 0, 0, 5), strict=True):
        edit()
        assert assert_copied(source, target, **options).payload == payload
        assert hard_links(target / "data") == hard_links(data)
    assert not assert_copied(source, target, **options).tally.counts


def test_compression_shrinks_a_log_and_costs_noise_nothing(source, target):
    (source / "log").write_bytes(log(200_000))
    (source / "noise").write_bytes(noise(SIZE))
    for name, most in (("log", 0.25), ("noise", 1.001)):
        plain = Copier(source, target, name.encode(), b"plain").run()
        packed = Copier(source, target, name.encode(), b"packed", compress=True).run()
        assert snapshot(target / "packed") == snapshot(source / name)
        assert packed.wire < most * plain.wire


def test_with_nothing_changed_only_the_root_is_sent_and_no_file_is_read(source, target, monkeypatch):
    monkeypatch.setattr(walk, "_SORTED_IN_MEMORY", 100)
    many_files(source / "data", 3000)
    for path in (source / "data").rglob("file*"):
        os.utime(path, (5, 5))
    settle(path)
    assert_copied(source, target)
    before, copier = bytes_read(), Copier(source, target).run()
    assert (copier.error, copier.tally, copier.wire < 4000) == (None, m.Tally({}, 0), True)
    assert bytes_read() - before < 3000 * 1000


def test_a_copy_that_another_tool_made_is_taken_over_for_nothing(source, target):
    many_files(source / "data", 500)
    shutil.copytree(source / "data", target / "data")
    assert assert_copied(source, target).wire < 4000


def test_a_receiver_that_lacks_little_does_not_wait_for_one_that_lacks_much(rig, a, b, tmp_path):
    (a.root / "data").write_bytes(data := noise(SIZE))
    (b.root / "data").write_bytes(data[:-1000])
    empty = rig.host(tmp_path / "empty")
    rig.send(a, [empty, b], "id", b"data", rate=10e6)
    assert b.wait_for(m.Received, "id").error is None
    assert rig.clock.now < 0.2
    assert empty.wait_for(m.Received, "id").error is None
    assert sum(map(len, a.sent)) < 1.04 * SIZE


@pytest.mark.parametrize(
    ("limit", "cause"), [("MAX_ENTRIES", "20 entries"), ("MAX_DATA_BYTES", "20 B for one")]
)
def test_a_source_past_a_limit_is_refused_before_it_is_read(source, target, monkeypatch, limit, cause):
    many_files(source / "data", 30, 100_000)
    monkeypatch.setattr(entries, limit, 20)
    before = bytes_read()
    with pytest.raises(QuickCastError, match=f"cannot send 'data': it is past the limit of {cause}"):
        Copier(source, target)
    assert bytes_read() - before < 100_000
