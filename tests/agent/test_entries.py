"""Entries that are unusual at the source, and what the user is told of them."""

import os
import subprocess

from quickcast_app import messages as m
from tests.agent.harness import Copier
from tests.agent.test_copies import assert_copied


def test_links_that_lead_out_of_the_folder_are_named(source, target):
    (source / "data/deep").mkdir(parents=True)
    links = {"absolute": "/srv/blob", "deep/out": "../../blobs/1", "deep/in": "../file", "dots": "..x"}
    for name, leads_to in links.items():
        (source / "data" / name).symlink_to(leads_to)
    (warning,) = assert_copied(source, target).warnings
    assert warning.endswith("what they lead to is not copied: 'data/absolute', 'data/deep/out'")


def test_many_entries_alike_make_one_warning(source, target):
    (source / "data").mkdir()
    for number in range(25):
        (source / "data" / str(number)).symlink_to("/")
    (warning,) = assert_copied(source, target).warnings
    assert warning.endswith(" and 15 more")


def test_a_followed_link_is_told_of_and_the_clash_that_it_leads_to_has_a_cure(source, target):
    (source / "data/v2").mkdir(parents=True)
    (source / "data/current").symlink_to("v2")
    (warning,) = Copier(source, target, b"data/current").run().warnings
    assert warning.startswith("followed a symbolic link from 'data/current' to 'data/v2'")
    assert Copier(source, target).run().error == (
        "'data/current': a folder is in the way of this symbolic link; remove it at the receiver, and send again"
    )
    (target / "data/current").rmdir()
    assert_copied(source, target)


def test_names_that_differ_only_in_case_both_arrive_where_case_counts(source, target):
    for folder in ("docs", "Docs"):
        (source / "data" / folder).mkdir(parents=True)
        for name in ("README", "readme", "readme.", "é", "e\u0301"):
            (source / "data" / folder / name).write_text(folder + name)
    assert_copied(source, target)
    assert_copied(source, target)


def test_the_work_for_a_deep_folder_is_in_proportion_to_its_depth(rig, a, b, monkeypatch):
    def opens_for(depth):
        top = f"deep{depth}"
        folder = os.open(a.root, os.O_RDONLY)
        for name in [top, *["d"] * depth]:
            os.mkdir(name, dir_fd=folder)
            os.close(os.open(f"{name}/file", os.O_CREAT, dir_fd=folder))  # met on the way back up
            parent, folder = folder, os.open(name, os.O_RDONLY, dir_fd=folder)
            os.close(parent)
        os.close(folder)
        opened.clear()
        rig.send(a, [b], top, top.encode())
        assert b.wait_for(m.Received, top).error is None
        listing = subprocess.run(["find", b.root / top, "-printf", "."], capture_output=True, check=True)
        assert len(listing.stdout) == 2 * (depth + 1)
        return len(opened)

    opened, real_open = [], os.open
    monkeypatch.setattr(os, "open", lambda *args, **options: opened.append(1) or real_open(*args, **options))
    try:
        assert opens_for(2000) < 12 * opens_for(200)
    finally:
        subprocess.run(["rm", "-rf", a.root, b.root], check=True)  # too deep for pytest's own cleaning
