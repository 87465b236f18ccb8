import random

import pytest

from quickcast_app.transport.wire import Phase
from tests.transport.memory import MemorySink, MemorySource, Path, Session
from tests.transport.test_streams import ideal_seconds


class Striped:
    """One partition over several trees, each with its own rate and its own kind of path."""

    def __init__(self, size, rates, paths, receivers=3, seed=0):
        self.now, self.source = 0.0, MemorySource(size)
        self.sinks = [MemorySink(self.source.size) for _ in range(receivers)]
        self.trees = []
        for rate, path in zip(rates, paths, strict=True):
            beside = self.trees[0].sender if self.trees else None
            self.trees.append(Session(self.source, self.sinks, [path] * receivers, rate, seed, beside=beside))

    @property
    def done(self):
        return all(sink.phase == Phase.ENDED for sink in self.sinks)

    def set_rates(self, *rates):
        for tree, rate in zip(self.trees, rates, strict=True):
            tree.sender.set_rate(rate, self.now)

    def run(self, seconds=60.0):
        end = self.now + seconds
        while not self.done and self.now < end:
            self.now = min(end, *(tree.deadline() for tree in self.trees))
            for tree in self.trees:
                tree.now = self.now
                tree.step()
        return self

    def finish(self):
        assert self.run().done and all(sink.data == self.source.data for sink in self.sinks)
        return self

    def repaired(self):
        return sum(tree.sender.repaired for tree in self.trees)


@pytest.mark.parametrize("rates", [(10e6, 10e6), (2e6, 18e6), (12e6, 5e6, 3e6)])
def test_the_rates_add_up_and_no_byte_goes_twice_though_the_trees_differ_in_length(rates):
    paths = [Path(delay=delay) for delay in (0.001, 0.02, 0.005)][: len(rates)]
    copy = Striped(3_000_000, rates, paths).finish()
    assert copy.now < ideal_seconds(3_000_000, 20e6) + 0.15
    assert copy.repaired() == 0
    shares = [tree.sender.sent / sum(each.sender.sent for each in copy.trees) for tree in copy.trees]
    assert shares == pytest.approx([rate / 20e6 for rate in rates], abs=0.05)


def test_each_stripe_knows_what_all_have_yet_to_send():
    copy = Striped(2_000_000, (2e6, 6e6), [Path(), Path()]).run(1)
    one, other = (tree.sender.unsent for tree in copy.trees)
    assert one == other == pytest.approx(2_000_000 * (1 - 1 / ideal_seconds(2_000_000, 8e6)), rel=0.05)
    assert copy.finish().trees[0].sender.unsent == 0


@pytest.mark.parametrize("rates", [(0, 10e6), (10e6, 0), (1, 10e6)])
def test_a_tree_with_no_rate_holds_nothing_up(rates):
    assert Striped(500_000, rates, [Path(), Path()]).finish().now < ideal_seconds(500_000) + 0.4


def test_what_a_tree_lost_before_its_rate_went_is_repaired_by_the_other():
    copy = Striped(2_000_000, (10e6, 10e6), [Path(loss=0.2), Path()]).run(0.3)
    copy.set_rates(0, 10e6)
    assert copy.finish().now < ideal_seconds(2_000_000) + 0.1
    assert copy.trees[0].sender.lacking(0) == copy.trees[1].sender.lacking(0) < 200_000


@pytest.mark.parametrize("dead", [0, 1])
def test_the_copy_ends_over_one_tree_if_the_other_begins_to_drop_everything(dead):
    paths = [Path(), Path()]
    copy = Striped(1_000_000, (10e6, 10e6), paths).run(0.1)
    paths[dead].loss = 1.0
    assert copy.finish().now < 4


@pytest.mark.parametrize("seed", range(25))
def test_any_rates_and_faults_give_a_whole_copy(seed):
    pick = random.Random(seed)
    trees = range(pick.randint(2, 4))
    paths = [
        Path(
            pick.choice([0.001, 0.03]), pick.choice([0, 0.1]), pick.choice([0, 0.004]), pick.choice([0, 0.05])
        )
        for _ in trees
    ]
    copy = Striped(pick.randrange(300_000), [0] * len(trees), paths, pick.randint(1, 3), seed)
    for _ in range(4):
        copy.set_rates(*(pick.choice([0, 1e3, 1e6, 5e6]) for _ in trees))
        copy.run(pick.random() / 4)
    lucky = pick.choice(trees)
    copy.set_rates(*(5e6 * (tree == lucky) for tree in trees))
    copy.finish()
