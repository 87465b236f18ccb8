import random
from pathlib import Path

import msgspec
import pytest

from quickcast_app.errors import InputError
from quickcast_app.history.files import write_history
from quickcast_app.history.format import FEWEST_SAMPLES, MOST_SAMPLES, RateHistory
from quickcast_app.history.plot import draw
from quickcast_app.history.recording import Label, Recorder

LABEL = Label("a", ["b"], [("a", "b")])
FIXTURE = Path(__file__).with_name("format-1.json")


def fill(history, rates, start=0.0):
    """A stream with one slot of 0.5 s at each rate, whose delivery wavers by 3%."""
    track, pick = history.begin(LABEL, start), random.Random(1)
    for slot, rate in enumerate(rates, start=1):
        track.add(start + slot / 2, rate / 2, rate / 2 * pick.uniform(0.97, 1))
    return track


def bits(stream):
    return sum(it.allotted * (it.end - it.start) for it in stream.samples)


@pytest.mark.parametrize("limit", [MOST_SAMPLES, 100])
def test_eight_hours_fit_and_keep_their_bits_and_steps(limit):
    rates = [1e9] * 101 + [3e8] * 30_000 + [0] * 7 + [1e10] * 27_492
    history = Recorder().begin(1)
    fill(history, rates)
    assert MOST_SAMPLES / 2 < history.size <= MOST_SAMPLES
    (stream,) = history.shown("t", 0, limit)
    assert history.size > MOST_SAMPLES / 2 and len(stream.samples) <= limit
    assert (stream.samples[0].start, stream.samples[-1].end) == (0, 8 * 3600)
    assert bits(stream) == pytest.approx(sum(rates) / 2)
    starts = {it.allotted: it.start for it in reversed(stream.samples)}
    assert starts == {1e9: 0, 3e8: 50.5, 0: 15_050.5, 1e10: 15_054}
    assert stream.samples[-1].end - stream.samples[-1].start == 0.5


def test_a_rate_that_drifts_keeps_its_shape():
    history = Recorder().begin(1)
    fill(history, [1e6 + 100 * slot for slot in range(50_000)])
    assert max(it.end - it.start for it in history.shown("t", 0)[0].samples) < 250


def test_many_running_transfers_share_the_samples_and_get_them_back():
    recorder = Recorder(running=10_000)
    first = recorder.begin(1)
    fill(first, [1e6] * 4000)
    others = [recorder.begin(1) for _ in range(99)]
    for history in others:
        fill(history, [1e6] * 150)
    assert sum(history.size for history in [first, *others]) <= 10_000
    assert bits(first.shown("t", 0)[0]) == pytest.approx(2e9)
    for history in others:
        recorder.end(history)
    assert first.limit == MOST_SAMPLES


def test_of_20_000_ended_transfers_the_latest_keep_every_slot():
    recorder, ended = Recorder(), []
    for _ in range(20_000):
        ended.append(history := recorder.begin(1))
        track = history.begin(LABEL, 0)
        for slot in range(1, 61):
            track.add(slot, slot, slot)
        recorder.end(history)
    assert ended[0].size <= FEWEST_SAMPLES and ended[-10_000].size == 60
    assert sum(history.size for history in ended) <= 1_000_000 + 20_000 * FEWEST_SAMPLES
    assert bits(ended[0].shown("t", 0)[0]) == pytest.approx(sum(range(61)))


def test_endless_replacements_drop_the_streams_that_delivered_least():
    history = Recorder().begin(1)
    running = fill(history, [1])
    for number in range(1000):
        fill(history, [1e9 if number == 5 else 1e3] * 3, start=number).stopped = True
    assert (len(history.tracks), history.omitted) == (258, 743)
    assert [track.number for track in history.tracks[:2]] == [running.number, 7]


def test_format_1_is_what_is_written(tmp_path):
    history = msgspec.json.decode(FIXTURE.read_bytes(), type=RateHistory)
    for fixture in (FIXTURE, FIXTURE.with_suffix(".csv")):
        write_history(history, tmp_path / fixture.name)
        assert (tmp_path / fixture.name).read_text() == fixture.read_text()
    with pytest.raises(InputError, match="cannot write"):
        write_history(history, tmp_path / "absent/rates.png")


def test_the_plot_has_a_row_for_each_stream_under_their_sum():
    page = draw(msgspec.json.decode(FIXTURE.read_bytes(), type=RateHistory))
    names = [axes.get_title("left") for axes in page.axes]
    assert names == ["All 2 streams", "Stream 1, from a to b, $c$", "Stream 2, from a to d"]
    allotted = page.axes[0].patches[1].get_data()
    assert (allotted.edges.tolist(), allotted.values.tolist()) == ([0, 0.5, 1, 2], [8e6, 10e6, 6e6])
