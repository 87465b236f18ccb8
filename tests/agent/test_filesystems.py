"""Roots on real filesystems of other kinds, mounted where no other process can see them."""

import contextlib
import ctypes
import os
import shutil
import stat
import subprocess

import pytest

from tests.agent.harness import Copier, snapshot
from tests.agent.test_copies import assert_copied, noise
from tests.agent.test_mirrors import make
from tests.support import running, wait_for

pytestmark = [pytest.mark.lab, pytest.mark.skipif(os.geteuid() != 0, reason="mounting needs root")]

CLONE_NEWNS = 0x20000


def run(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout


@pytest.fixture
def mounts():
    """Gives this thread mounts of its own. What is put on the stack is undone before they go."""
    libc, here = ctypes.CDLL(None), os.getcwd()
    with open("/proc/thread-self/ns/mnt") as before, contextlib.ExitStack() as undo:
        if libc.unshare(CLONE_NEWNS):
            pytest.skip("no mount namespace can be made here")
        undo.callback(os.chdir, here)
        undo.callback(libc.setns, before.fileno(), CLONE_NEWNS)
        run("mount", "--make-rprivate", "/")
        yield undo


def mount_fuse(mounts, folder, *command):
    """Returns the file in which the server logs every request."""
    if not (shutil.which(command[0]) and os.path.exists("/dev/fuse")):
        pytest.skip(f"it needs {command[0]} and /dev/fuse")
    log = folder.parent / "fuse.log"
    mounts.enter_context(running([command[0], "-d", *command[1:], folder], log))
    wait_for(folder.is_mount)
    mounts.callback(run, "umount", "--lazy", folder)
    return log


@pytest.fixture
def exfat(mounts, target):
    image = target.parent / "image"
    with image.open("wb") as file:
        file.truncate(1 << 24)
    run("mkfs.exfat", image)
    device = run("losetup", "--find", "--show", image).strip()
    mounts.callback(run, "losetup", "--detach", device)
    mount_fuse(mounts, target, "mount.exfat-fuse", device)


def test_names_that_are_one_on_exfat_are_named(source, target, exfat):
    for name in ("README", "readme", "Docs/a", "docs/b", "other"):
        (source / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        (source / "data" / name).write_text(name)
    for _ in range(2):
        assert Copier(source, target).run().error == (
            "'data/docs': this filesystem takes it and 'Docs' for one name; "
            "'data/readme': this filesystem takes it and 'README' for one name"
        )
        files = {name: found[2] for name, found in snapshot(target / "data").items() if found[2] != "folder"}
        assert files == {name: name.encode() for name in ("README", "Docs/a", "other")}


def test_a_filesystem_without_modes_gets_the_bytes_once_and_a_warning(source, target, exfat):
    (source / "data").write_text("content")
    first, second = Copier(source, target).run(), Copier(source, target).run()
    assert (first.error, second.error, second.payload) == (None, None, 0)
    assert first.warnings[0].startswith("could not give 'data' the source's mode or time")
    assert (target / "data").read_text() == "content"


def test_a_mount_that_refuses_chmod_is_done_with_a_warning(source, target, mounts):
    (target.parent / "behind").mkdir()
    mount_fuse(mounts, target, "bindfs", "--chmod-deny", target.parent / "behind")
    (source / "data").mkdir()
    (source / "data/file").write_text("content")
    (source / "data/file").chmod(0o444)
    copier = Copier(source, target).run()
    assert (copier.error, (target / "data/file").read_text()) == (None, "content")
    assert copier.warnings[0].startswith("could not give 'data/file' the source's mode or time")


def test_each_of_many_files_is_flushed_on_fuse(source, target, mounts):
    (target.parent / "behind").mkdir()
    log = mount_fuse(mounts, target, "bindfs", target.parent / "behind")
    (source / "data").mkdir()
    for number in range(40):
        (source / "data" / str(number)).write_text("content")
    assert Copier(source, target).run().error is None
    assert log.read_text().count("opcode: FSYNC (") == 40


@pytest.mark.parametrize(("seconds", "clamped"), [(10_413_792_000, 2**63 - 1), (-11_644_473_600, -(2**63))])
def test_the_years_2300_and_1601_are_clamped_with_a_warning(source, target, mounts, seconds, clamped):
    for root in (source, target):
        run("mount", "-t", "tmpfs", "tmpfs", root)
    (source / "data").mkdir()
    (source / "data/odd").write_bytes(noise(100_000))
    os.utime(source / "data/odd", (0, seconds))
    for payload in (100_000, 0):
        copier = Copier(source, target).run()
        assert (copier.error, copier.payload) == (None, payload)
        (warning,) = copier.warnings
        assert warning.startswith("the time of 'data/odd' is outside the years 1677 to 2262")
        assert (target / "data/odd").stat().st_mtime_ns == clamped


@pytest.mark.parametrize("mounted_at", [".", "data"])
def test_too_few_inodes_are_refused_beforehand_and_nothing_is_left(source, target, mounts, mounted_at):
    (target / mounted_at).mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "nr_inodes=200", "tmpfs", target / mounted_at)
    (source / "data").mkdir()
    for number in range(400):
        (source / "data" / str(number)).touch()
    before = snapshot(target)
    error = Copier(source, target).run().error
    assert error.startswith("cannot write 'data': no space: it needs 40") and error.endswith(
        "and 199 are free"
    )
    assert snapshot(target) == before


def test_inodes_that_run_out_meanwhile_are_given_back(source, target, mounts):
    run("mount", "-t", "tmpfs", "-o", "nr_inodes=200", "tmpfs", target)
    (source / "data").mkdir()
    for number in range(150):
        (source / "data" / str(number)).touch()
    (source / "data/large").write_bytes(noise(1_000_000))
    copier = Copier(source, target).run(fraction=0.5)
    for number in range(100):
        (target / str(number)).touch()
    assert "No space left on device" in copier.run().error
    assert os.listdir(target / ".quickcast/partial-2") == []


@pytest.mark.parametrize("shared", ["data", "."])
def test_copies_get_the_group_and_acl_of_their_own_folder_as_with_cp(source, target, shared):
    """Whether the agent's own folder has them as well, or has them and the destination has not."""
    (source / "data/deep").mkdir(parents=True)
    for name in ("file", "deep/file"):
        (source / "data" / name).write_text("content")
    reference = target.parent / "reference"
    for root in (target, reference):
        (root / "data").mkdir(parents=True)
        os.chown(root / shared, -1, 4242)
        (root / shared).chmod(0o2755)
        run("setfacl", "--default", "--modify", "user:4343:rwx", root / shared)
    run("cp", "-r", source / "data", reference)
    copier = Copier(source, target).run()
    assert (copier.error, copier.warnings) == (None, [])

    def rights(path):
        found = path.stat()
        return found.st_gid, stat.S_IMODE(found.st_mode), run("getfacl", "--omit-header", path)

    for name in ("data", "data/file", "data/deep", "data/deep/file"):
        assert rights(target / name) == rights(reference / name)
    assert ((target / "data/deep/file").stat().st_gid == 4242) == (shared == "data")


@pytest.mark.parametrize("mount", [("-t", "tmpfs", "tmpfs"), ("--bind", "elsewhere")])
def test_nothing_is_deleted_across_a_mount_and_it_cannot_be_replaced_atomically(
    source, target, mounts, mount
):
    make(source / "data", "file")
    make(target, "data/gone", "data/old/mounted here/", "elsewhere/")
    os.chdir(target)
    run("mount", *mount, "data/old/mounted here")
    make(target, "data/old/mounted here/precious")
    refused = Copier(source, target, delete=True, atomic=True).run()
    assert (refused.error, refused.payload) == (
        "'data' cannot be replaced atomically: 'data/old/mounted here' is a mount",
        0,
    )
    copier = Copier(source, target, delete=True).run()
    assert (copier.error, copier.report("deleted")) == (None, ["data/gone"])
    assert "nothing is deleted on another mount" in copier.warnings[0]
    assert (target / "data/old/mounted here/precious").exists()


def test_a_filesystem_that_cannot_exchange_is_refused_before_any_data_moves(source, target, exfat):
    make(source / "data", "file")
    copier = Copier(source, target, atomic=True).run()
    assert (copier.payload, (target / "data").exists()) == (0, False)
    assert "its filesystem cannot exchange folders" in copier.error


def test_a_name_that_changes_only_its_case_is_mirrored_on_exfat_and_hard_links_become_copies(
    source, target, exfat
):
    make(source / "data", "README")
    assert Copier(source, target).run().error is None
    (source / "data/README").rename(source / "data/readme")
    os.link(source / "data/readme", source / "data/twin")
    copier = Copier(source, target, delete=True).run()
    assert (copier.error, sorted(os.listdir(target / "data"))) == (None, ["readme", "twin"])
    assert "'data/twin' could not be made a hard link here, and is a copy" in copier.warnings


def test_an_atomic_change_keeps_the_folders_owners_groups_and_acls(source, target):
    make(source / "data", "deep/file")
    make(target / "data", "deep/")
    os.chown(target / "data/deep", 4343, 4242)
    (target / "data/deep").chmod(0o2755)
    run("setfacl", "--modify", "user:4444:r-x,default:user:4444:r-x", target / "data/deep")
    before = run("getfacl", "-p", target / "data/deep")
    assert Copier(source, target, atomic=True).run().error is None
    assert (run("getfacl", "-p", target / "data/deep"), (target / "data/deep/file").stat().st_gid) == (
        before,
        4242,
    )


def test_a_copy_crosses_to_a_filesystem_inside_the_root(source, target, mounts):
    (target / "data").mkdir()
    run("mount", "-t", "tmpfs", "tmpfs", target / "data")
    (source / "data").mkdir()
    for number in range(40):
        (source / "data" / str(number)).write_text("content")
    assert_copied(source, target)
