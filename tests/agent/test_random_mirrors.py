import os
import random

import pytest

from tests.agent.harness import Copier, hard_links, partial_files, snapshot
from tests.agent.trees import edit
from tests.transport.memory import Path


def play(seed, source, target):
    """Several nights of edits at both ends, with losses and restarts at any point."""
    pick = random.Random(seed)
    for root in (source, target):
        (root / "data").mkdir(parents=True)
    for night in range(4):
        for top, most in ((source, 25), (target, 4)):
            for _ in range(pick.randint(0, most)):
                edit(pick, top / "data")
        options = {
            "delete": True,
            "max_delete": 1000,
            "atomic": pick.random() < 0.5,
            "compress": pick.random() < 0.5,
        }
        path = Path(0.01, loss=pick.choice([0, 0.1]), jitter=0.003, duplicates=0.02, corruption=0.02)
        before, wanted = snapshot(target / "data"), snapshot(source / "data")
        for _ in range(pick.randint(0, 2)):
            copier = Copier(source, target, **options)
            copier.rig.path = path
            copier.rig.start(
                copier.sender, [copier.receiver], copier.prepared, b"data", options=copier.options
            )
            copier.rig.clock.run_for(pick.uniform(0, 0.12))
            copier.kill_receiver()
            copier.rig.clock.run_for(3)
            assert not options["atomic"] or snapshot(target / "data") in (before, wanted), (seed, night)
            for partial in partial_files(target):
                if pick.random() < 0.3 and not partial.is_symlink() and partial.stat().st_nlink == 1:
                    os.truncate(partial, pick.randint(0, 100_000))  # as a power cut can leave it
        assert Copier(source, target, **options).run(path, seed=seed).error is None, (seed, night)
        assert snapshot(target / "data") == wanted, (seed, night)
        assert hard_links(target / "data") == hard_links(source / "data"), (seed, night)
        assert not partial_files(target), (seed, night)
    assert Copier(source, target, purpose="verify").run().error is None, seed


@pytest.mark.parametrize("seed", range(60))
def test_random_edits_and_faults_end_in_a_mirror(source, target, seed):
    play(seed, source, target)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(60, 2000))
def test_many_more(source, target, seed):
    play(seed, source, target)
