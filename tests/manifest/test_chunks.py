import random

import pytest
from blake3 import blake3

from quickcast_app.manifest import chunks as cutting
from quickcast_app.manifest import sketches
from quickcast_app.manifest.entries import ZEROS, Entry, Kind
from quickcast_app.manifest.listing import ChunkList, Listing
from tests.manifest.support import new_scratch


def cut(path):
    listing, entry = Listing(new_scratch()), Entry(Kind.FILE, b"", size=path.stat().st_size)
    chunks = ChunkList(listing.table)
    with path.open("rb") as file:
        while chunks.end < entry.size:
            cutting.ContentCutter().cut(file.fileno(), entry.size, chunks)
    chunks.finish(entry)
    return list(listing.chunks(entry))


@pytest.mark.parametrize("seed", range(25))
def test_chunks_depend_on_neither_holes_nor_the_size_of_reads(tmp_path, monkeypatch, seed):
    pick, dense, sparse = random.Random(seed), tmp_path / "dense", tmp_path / "sparse"
    with sparse.open("wb") as file:
        for _ in range(pick.randint(1, 8)):
            file.seek(pick.choice([0, 4095, 4096, 5000, 700_000]), 1)
            file.write(pick.randbytes(pick.choice([0, 1, 3000, 290_000, 900_000])))
        file.truncate()
    dense.write_bytes(data := sparse.read_bytes())
    whole = cut(dense)
    monkeypatch.setattr(cutting, "_WINDOW", pick.randint(270_000, 600_000))
    assert cut(dense) == cut(sparse) == whole
    assert [low for _, low, _ in whole] + [len(data)] == [0] + [high for _, _, high in whole]
    for hashed, low, high in whole:
        part = data[low:high]
        assert part == bytes(len(part)) if hashed == ZEROS else hashed == blake3(part).digest()
        assert (bytes(cutting.LEAST_ZEROS) in part) == (hashed == ZEROS)


def test_the_cuts_are_those_of_the_format(tmp_path):
    """Another release of the library that cut elsewhere would make copies look different from their source."""
    (tmp_path / "file").write_bytes(data := blake3(b"format 2").digest(500_000))
    assert [high for _, _, high in cut(tmp_path / "file")] == [
        28626,
        126575,
        155240,
        213061,
        238703,
        316194,
        382973,
        470147,
        500000,
    ]
    assert [length for _, _, length in sketches.parts(data[:4000])] == [
        791,
        192,
        325,
        898,
        519,
        187,
        656,
        432,
    ]


def test_a_sketch_gives_back_the_parts_that_fit_in_it():
    cell = random.Random(0).randbytes(sketches.CELL)
    parts = list(sketches.parts(cell))
    assert list(sketches.sketched(sketches.sketch(cell, 1024), len(cell))) == parts
    assert list(sketches.sketched(sketches.sketch(cell, 21), len(cell))) == parts[:2]
    assert list(sketches.sketched(b"\xff" * 64, 1000)) == []
