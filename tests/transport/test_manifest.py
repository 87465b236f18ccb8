import zlib

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from quickcast_app.transport.manifest import Entry, EntryKind, Manifest, ManifestError, choose_block_size

FILE, FOLDER, LINK = EntryKind.FILE, EntryKind.FOLDER, EntryKind.LINK
TOP = Entry(FOLDER, b"")


def file(path, size):
    return Entry(FILE, path, 0o644, 1, size, bytes(32 * -(-size // 4)))


@given(st.lists(st.integers(0, 10), min_size=1), st.data())
def test_pieces_cover_a_range_exactly(sizes, data):
    manifest = Manifest.decode(
        Manifest(4, [TOP, *(file(b"%d" % n, size) for n, size in enumerate(sizes))]).encode()
    )
    owners = [(index, offset) for index, size in enumerate(sizes, start=1) for offset in range(size)]
    start = data.draw(st.integers(0, len(owners)))
    end = data.draw(st.integers(start, len(owners)))
    found = [
        (index, offset) for index, low, high in manifest.pieces(start, end) for offset in range(low, high)
    ]
    assert found == owners[start:end]


@pytest.mark.parametrize(
    "entries",
    [
        [file(b"named", 0)],
        *([TOP, file(path, 0)] for path in (b"", b".", b"..", b"../x", b"/x", b"a\0", b"a/", b"absent/x")),
        [TOP, Entry(FOLDER, b"a"), file(b"a/../../x", 0)],
        [TOP, Entry(LINK, b"out", detail=b"/etc"), file(b"out/passwd", 0)],
        [TOP, Entry(FOLDER, b"a"), Entry(LINK, b"a", detail=b"/etc")],
        [file(b"", 0), file(b"x", 0)],
        [TOP, Entry(FILE, b"setuid", 0o4755)],
        [TOP, Entry(FILE, b"no hashes", size=5)],
        [TOP, Entry(FOLDER, b"sized", size=5)],
        [TOP, Entry(LINK, b"no target")],
        [TOP, Entry(EntryKind.GENERATED, b"inside", size=5)],
        [],
    ],
)
def test_a_manifest_that_could_do_harm_is_refused(entries):
    with pytest.raises(ManifestError):
        Manifest.decode(Manifest(4, entries).encode())


@pytest.mark.parametrize(
    "data", [b"", b"\x02", b"\x01junk", b"\x01" + zlib.compress(msgspec.msgpack.encode([0, [[1, b""]]]))]
)
def test_other_formats_are_refused(data):
    with pytest.raises(ManifestError):
        Manifest.decode(data)


def test_the_hashes_of_two_terabytes_fit_in_a_few_megabytes():
    assert 2 * 10**12 / choose_block_size(2 * 10**12) * 32 < 5e6
