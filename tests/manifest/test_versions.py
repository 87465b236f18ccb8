"""Whatever a peer sends as a manifest is either refused, or stays inside the destination."""

import contextlib
import random
import zlib
from pathlib import Path

import msgspec
import pytest

from quickcast_app.manifest import version1, version2
from quickcast_app.manifest.entries import ZEROS, Entry, Kind, ManifestError, order
from quickcast_app.manifest.listing import CHUNK, ChunkList, Listing
from quickcast_app.manifest.spool import Spool
from tests.manifest.support import finish, new_scratch

FILE, FOLDER, LINK, HASH = 0, 1, 2, b"h" * 32


def old(kind, path, size=0, mode=0, detail=None):
    return [kind, path, mode, 0, size, HASH * -(-size // 4) if detail is None else detail]


TOP = old(FOLDER, b"")


@pytest.mark.parametrize(
    "entries",
    [
        [old(FILE, b"named")],
        *([TOP, old(FILE, path)] for path in (b"", b".", b"..", b"../x", b"/x", b"a\0", b"a/", b"absent/x")),
        [TOP, old(FOLDER, b"a"), old(FILE, b"a/../../x")],
        [TOP, old(LINK, b"out", detail=b"/etc"), old(FILE, b"out/passwd")],
        [TOP, old(FOLDER, b"a"), old(LINK, b"a", detail=b"/etc")],
        [old(FILE, b""), old(FILE, b"x")],
        [TOP, old(FILE, b"setuid", mode=0o4755)],
        [TOP, old(FILE, b"no hashes", 5, detail=b"")],
        [TOP, old(FOLDER, b"sized", 5)],
        [TOP, old(LINK, b"no target")],
        [TOP, old(4, b"generated", 5)],
        [],
    ],
)
def test_a_manifest_1_that_could_do_harm_is_refused(entries):
    data = b"\1" + zlib.compress(msgspec.msgpack.encode([4, entries]))
    with pytest.raises(ManifestError):
        version1.decode(data, sum(entry[4] for entry in entries), new_scratch())


@pytest.mark.parametrize(
    "data", [b"", b"\3", b"\1junk", b"\2junk", b"\2" + msgspec.msgpack.encode([1, [2**50], b""])]
)
def test_other_formats_are_refused(data):
    with pytest.raises(ManifestError):
        version1.decode(data, 0, new_scratch())
    with pytest.raises(ManifestError):
        version2.Root.decode(data)


def test_the_hashes_of_two_terabytes_fit_in_a_few_megabytes():
    assert 2 * 10**12 / version1.choose_block_size(2 * 10**12) * 32 < 5e6


def new(kind, depth, name, size=0, mode=0, detail=b"", chunks=0, leader=0):
    return [kind, depth, name, mode, 0, size, detail, chunks, leader, False]


def decode(data, size):
    spool = Spool(scratch := new_scratch())
    spool.append(data)
    return finish(version2.decode(spool, size, scratch))


def frame(entries, *chunks):
    body = msgspec.msgpack.encode(entries)
    return len(body).to_bytes(4) + body + b"".join(CHUNK.pack(*chunk) for chunk in chunks)


ROOT = new(FOLDER, 0, b"")


@pytest.mark.parametrize(
    ("entries", "chunks"),
    [
        ([], []),
        ([new(FILE, 0, b"named")], []),
        ([ROOT, ROOT], []),
        *(([ROOT, new(FILE, 1, name)], []) for name in (b"", b".", b"..", b"../x", b"/x", b"a\0", b"a/b")),
        ([ROOT, new(FILE, 2, b"no folder")], []),
        ([new(FILE, 0, b""), new(FILE, 1, b"x")], []),
        ([ROOT, new(LINK, 1, b"out", detail=b"/etc"), new(FILE, 2, b"passwd")], []),
        ([ROOT, new(FOLDER, 1, b"a"), new(LINK, 1, b"a", detail=b"/etc")], []),
        ([ROOT, new(FILE, 1, b"b"), new(FILE, 1, b"a")], []),
        ([ROOT, *(new(FOLDER, depth, b"n" * 255) for depth in range(1, 70))], []),
        ([ROOT, new(FILE, 1, b"setuid", mode=0o4755)], []),
        ([ROOT, new(FILE, 1, b"no hash", 5)], []),
        ([ROOT, new(FILE, 1, b"huge chunk", 10**9, detail=HASH)], []),
        ([ROOT, new(FILE, 1, b"huge chunk", 10**9, chunks=1)], [(HASH, 10**9)]),
        ([ROOT, new(FILE, 1, b"too few", 10, chunks=2)], [(HASH, 5)]),
        ([ROOT, new(FILE, 1, b"too short", 10, chunks=2)], [(HASH, 5), (HASH, 4)]),
        ([ROOT, new(FILE, 1, b"to a folder", leader=1)], []),
        ([ROOT, new(FILE, 1, b"to nothing", leader=2)], []),
        ([ROOT, new(LINK, 1, b"a", detail=b"/etc/passwd"), new(FILE, 1, b"to a link", leader=1)], []),
        ([ROOT, new(FOLDER, 1, b"sized", 5)], []),
        ([ROOT, new(LINK, 1, b"no target")], []),
        ([ROOT, new(4, 1, b"generated")], []),
        ([ROOT, *(new(FILE, 1, b"%03d" % number) for number in range(300))], []),
    ],
)
def test_a_manifest_2_that_could_do_harm_is_refused(entries, chunks):
    with pytest.raises(ManifestError):
        decode(frame(entries, *chunks), sum(entry[5] for entry in entries))


def random_listing(pick, count):
    listing, folders, paths = Listing(new_scratch()), [b""], {b"": Kind.FOLDER}
    while len(paths) < count:
        path = (
            pick.choice(folders) + b"/" + pick.choice([b"a", b"a-", b"\xff"]) + b"%d" % pick.randrange(500)
        ).lstrip(b"/")
        if paths.setdefault(path, pick.choice([Kind.FILE] * 5 + [Kind.FOLDER, Kind.LINK])) is Kind.FOLDER:
            folders.append(path)
    for path in sorted(paths, key=order):
        entry = Entry(paths[path], path, pick.randrange(0o1000), pick.randrange(-5, 10**18))
        if entry.kind is Kind.FILE:
            chunks = ChunkList(listing.table)
            for _ in range(pick.choice([0, 1, 1, 1, 4])):
                chunks.add(pick.choice([ZEROS, pick.randbytes(32)]), pick.randint(1, 100_000))
            chunks.finish(entry)
            entry.size = chunks.end
        entry.detail = b"target" if entry.kind is Kind.LINK else entry.detail
        listing.add(entry)
    return listing


def lowest_level(listing):
    _, levels = finish(version2.encode(listing, new_scratch()))
    return b"".join(levels[-1].parts())


def facts(listing):
    return [(it.kind, it.path, it.mode, it.modified, it.detail, list(listing.chunks(it))) for it in listing]


@pytest.mark.parametrize("seed", range(12))
def test_a_listing_comes_back_as_it_was(seed):
    listing = random_listing(random.Random(seed), 1 + seed**3)
    assert facts(decode(lowest_level(listing), listing.size)) == facts(listing)


def test_damaged_listings_are_refused_or_harmless():
    pick, accepted = random.Random(0), 0
    listing = random_listing(pick, 25)
    for _ in range(3000):
        data = bytearray(lowest_level(listing))
        for _ in range(pick.randint(1, 3)):
            data[pick.randrange(len(data))] = pick.choice([0, 1, 2, ord("/"), ord("."), pick.randrange(256)])
        with contextlib.suppress(ManifestError):
            entries = list(decode(data, listing.size))
            accepted += 1
            folders = {entry.path for entry in entries if entry.kind is Kind.FOLDER}
            assert len({entry.path for entry in entries}) == len(entries)
            for entry in entries[1:]:
                assert not {b"", b".", b".."} & set(entry.path.split(b"/"))
                assert entry.path.rpartition(b"/")[0] in folders
    assert 100 < accepted < 2900


def test_format_2_is_what_is_written_and_read():
    stored = (Path(__file__).parent / "format-2.bin").read_bytes()
    root = version2.Root.decode(stored)
    listing = decode(root.top, root.size)
    assert [(it.path, it.size, it.leader) for it in listing] == [
        (b"", 0, 0),
        (b"file", 5, 0),
        (b"link", 0, 0),
        (b"sub", 0, 0),
        (b"sub/same file", 5, 3),
        (b"sub/sparse", 1_000_003, 0),
    ]
    assert finish(version2.encode(listing, new_scratch()))[0].encode() == stored
