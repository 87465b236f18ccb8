"""Slow disks, long scans and a lack of descriptors make a transfer wait, and say why. None makes it fail."""

import contextlib
import errno
import gc
import os
import random
import resource
import time

import pytest

from quickcast_app import messages as m
from quickcast_app import slices
from quickcast_app.agent.jobs import NO_DESCRIPTORS, SLOW_DISK
from quickcast_app.manifest.version1 import MIN_BLOCK_SIZE as BLOCK
from tests.agent.harness import snapshot
from tests.agent.test_copies import noise
from tests.agent.test_resume import bytes_read
from tests.support import wait_for


@pytest.fixture(autouse=True)
def _no_descriptors_of_earlier_tests():
    gc.collect()


def open_descriptors():
    return len(os.listdir("/proc/self/fd"))


def assert_arrives(a, b, transfer, name="data"):
    assert b.wait_for(m.Received, transfer).error is None
    assert snapshot(b.root / name) == snapshot(a.root / name)


@pytest.mark.parametrize("size", [1000, 20_000_000])
def test_a_write_of_40_seconds_is_no_stall_and_the_disk_is_named(rig, a, b, size):
    (a.root / "data").write_bytes(noise(size))
    b.workers.stuck.add("write")
    rig.send(a, [b], "id", b"data")
    rig.clock.run_for(40)
    assert (b.held_up, a.troubles()) == ({"id": SLOW_DISK}, {None})
    b.said.clear()
    b.welcome()
    assert b.held_up == {"id": SLOW_DISK}
    b.workers.release()
    assert_arrives(a, b, "id")
    rig.clock.run_for(0.01)
    assert (b.held_up, a.troubles()) == ({}, {None})


def test_a_slow_read_holds_up_only_its_own_stream(rig, a, b):
    for name in ("slow", "quick"):
        (a.root / name).write_bytes(noise(2 * BLOCK, name))
    a.workers.stuck.add("read")
    rig.send(a, [b], "slow", b"slow")
    rig.clock.run_for(40)
    a.workers.stuck.clear()  # the job that is held stays held
    rig.send(a, [b], "quick", b"quick")
    assert_arrives(a, b, "quick", "quick")
    assert (a.held_up, a.troubles()) == ({"slow": SLOW_DISK}, {None})
    a.workers.release()
    assert_arrives(a, b, "slow", "slow")


def test_a_read_that_fails_gives_its_true_cause_and_its_stream_is_not_listed(rig, a, b, monkeypatch):
    def broken(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    (a.root / "data").write_bytes(noise(BLOCK))
    stream = rig.send(a, [b], "id", b"data")
    assert a.agent.streams() == (stream,)
    monkeypatch.setattr(os, "pread", broken)
    assert a.wait_for(m.Unsendable, "id").reason == "cannot read 'data': Input/output error"
    assert (a.agent.streams(), a.sockets) == ((), [])


def test_a_stream_whose_socket_fails_is_not_listed(rig, a, b):
    (a.root / "data").write_bytes(b"content")
    a.send_error = errno.EMSGSIZE
    rig.send(a, [b], "id", b"data")
    assert "MTU below 1500" in a.wait_for(m.Unsendable, "id").reason
    assert a.agent.streams() == ()


def test_one_reading_of_a_source_serves_64_transfers_and_a_small_one_passes_them(rig, a, b):
    size = 3 * slices.SLICE_BYTES
    (a.root / "large").write_bytes(b"1" * size)
    (a.root / "data").write_bytes(b"content")
    wait_for(lambda: time.time() - (a.root / "large").stat().st_ctime > 0.05)
    before = bytes_read()
    for number in range(64):
        a.obey(m.Prepare(str(number), b"large"))
    a.obey(m.Forget("0"))  # the one that began the scan
    rig.prepare(a, "small", b"data")
    assert [each.transfer for each in a.said] == ["small"]
    a.workers.drain()
    assert sorted(each.transfer for each in a.said) == sorted(["small", *map(str, range(1, 64))])
    assert size <= bytes_read() - before < 1.2 * size


def test_a_transfer_does_not_get_a_scan_that_began_before_it(rig, a):
    (a.root / "data").mkdir()
    (a.root / "data/large").write_bytes(b"1" * 2 * slices.SLICE_BYTES)
    a.obey(m.Prepare("early", b"data"))
    rig.clock.run_until(lambda: len(a.workers.submitted) == 2)
    (a.root / "data/added").write_bytes(b"1")
    assert rig.prepare(a, "late", b"data").content.size == a.last(m.Prepared, "early").content.size + 1


def test_a_scan_that_nobody_wants_stops(rig, a):
    with (a.root / "data").open("wb") as file:
        file.truncate(10**12)
    a.obey(m.Prepare("id", b"data"))
    a.obey(m.Forget("id"))
    a.workers.drain()
    assert (a.workers.submitted, a.said, a.agent.transfers()) == (["scan"], [], ())


def test_a_small_transfer_takes_five_jobs(rig, a, b):
    (a.root / "data").write_bytes(noise(10_000))
    rig.send(a, [b], "id", b"data")
    assert_arrives(a, b, "id")
    rig.tell_all(m.Forget("id"))
    assert (a.workers.submitted, b.workers.submitted) == (["scan"], ["scan", "write", "write", "scan"])


def test_unfinished_copies_share_one_descriptor_and_closing_frees_it(rig, a, b):
    before = open_descriptors()
    (a.root / "data").write_bytes(noise(4 * BLOCK))
    for number in range(10):
        rig.send(a, [b], str(number), b"data", b"copy%d" % number)
    rig.clock.run_until(lambda: b.workers.submitted.count("write") >= 10)
    assert open_descriptors() == before + 1
    b.stop()
    assert (open_descriptors(), b.sockets) == (before, [])


@pytest.mark.parametrize("limit", ["known", "met"])
def test_hosts_with_few_sockets_that_all_send_to_each_other_take_turns(rig, tmp_path, limit):
    hosts = [rig.host(tmp_path / name, sockets=2 if limit == "known" else 400) for name in "abc"]
    waiting = {}
    for number in range(18):
        source, name = hosts[number % 3], f"file{number}"
        (source.root / name).write_bytes(noise(5000, number))
        waiting[name] = source, rig.prepare(source, name, name.encode())
    if limit == "met":
        hosts[0].descriptors = 0
    for name, (source, prepared) in waiting.items():
        rig.start(source, [host for host in hosts if host is not source], prepared, name.encode())
    rig.clock.run_for(1)
    assert set(hosts[0].held_up.values()) == {NO_DESCRIPTORS}
    hosts[0].descriptors = 100
    for name, (source, _) in waiting.items():
        for host in set(hosts) - {source}:
            assert_arrives(source, host, name, name)
            assert limit == "met" or len(host.sockets) <= 4
        rig.tell_all(m.Forget(name))
    rig.clock.run_for(1)
    assert [(host.held_up, host.sockets) for host in hosts] == [({}, [])] * 3


def test_a_stream_with_no_rate_gives_its_socket_to_one_that_has_a_rate(rig, source, b):
    a = rig.host(source, sockets=1)
    (source / "data").write_bytes(noise(BLOCK))
    first = rig.send(a, [b], "first", b"data", b"other", rate=1e6)
    rig.send(a, [b], "second", b"data")
    rig.clock.run_for(0.5)
    assert a.held_up == {"second": NO_DESCRIPTORS}
    rig.set_rate(a, first, 0)
    assert_arrives(a, b, "second")
    rig.tell_all(m.Forget("second"))
    rig.set_rate(a, first, 100e6)
    assert b.wait_for(m.Received, "first").error is None


@contextlib.contextmanager
def only_free(count):
    """Lowers the real limit on open files, until so many descriptors are left."""
    spare = [os.dup(0) for _ in range(count + 1)]
    for descriptor in spare:
        os.close(descriptor)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (spare[-1], limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("seed", range(10))
def test_running_out_of_descriptors_at_any_step_only_delays(rig, a, b, seed):
    (a.root / "data/deep").mkdir(parents=True)
    for name in ("deep/same", "edited", "empty"):
        (a.root / "data" / name).write_bytes(noise(0 if name == "empty" else BLOCK + 1, name))
    (a.root / "data/link").symlink_to("edited")
    before, pick, causes = open_descriptors(), random.Random(seed), set()
    for transfer in ("first", "second"):
        a.obey(m.Prepare(transfer, b"data"))
        started = False
        while not b.last(m.Received, transfer):
            with only_free(pick.randint(0, 5)):
                steps = iter(range(pick.randint(1, 8)))
                rig.clock.run_until(lambda steps=steps: next(steps, None) is None)
            causes |= {*a.held_up.values(), *b.held_up.values()}
            if not started and (prepared := a.last(m.Prepared, transfer)):
                started = rig.start(a, [b], prepared, b"data")
            assert not a.last(m.Unsendable) and rig.clock.now < 600
        assert_arrives(a, b, transfer)
        rig.tell_all(m.Forget(transfer))
        with (a.root / "data/edited").open("ab") as file:
            file.write(b"more")
    rig.clock.run_for(1)
    assert (causes, open_descriptors()) == ({NO_DESCRIPTORS}, before)


def test_a_new_stream_can_start_beside_the_old_one_and_outlive_it(rig, a, b):
    (a.root / "data").write_bytes(noise(8 * BLOCK))
    old = rig.send(a, [b], "id", b"data", rate=10e6)
    rig.clock.run_for(0.5)
    new = rig.send(a, [b], "id", b"data", rate=10e6)
    rig.clock.run_for(0.2)
    assert a.agent.streams() == b.agent.streams() == (old, new)
    rig.tell_all(m.CloseStream(old))
    assert_arrives(a, b, "id")
