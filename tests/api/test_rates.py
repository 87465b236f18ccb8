"""The controller's history of rates, against what real agents were told and what really arrived."""

import csv
import json

import pytest

from quickcast_app.control.history import History
from quickcast_app.control.model import Order, Partition, Phase, Receiver, Route, Stream, Transfer
from quickcast_app.errors import InputError
from quickcast_app.history.format import RateSample
from quickcast_app.messages import ReceiverReport, StreamReport
from quickcast_app.network.topology import Link, Topology
from quickcast_app.settings import Settings
from quickcast_app.transport.wire import payload_share

TRIANGLE = Topology.build("triangle", [Link(a, b, 2e6) for a, b in ("ab", "bc", "ca")])
FULL = 1.94e6


@pytest.fixture
def api(serve):
    return serve(TRIANGLE)


def at(stream, time):
    return next(sample for sample in stream.samples if sample.start <= time < sample.end)


def bits(stream, kind):
    return sum(getattr(it, kind) * (it.end - it.start) for it in stream.samples)


def test_it_follows_the_allotment_through_a_rival_and_a_replaced_stream(api):
    world = api.world
    transfer = world.submit("a", "b", size="1.5MB")
    world.wait(2.2)
    rival = world.submit("a", "b c")
    world.wait(2)
    shared = transfer.rate
    world.cancel(rival)
    world.wait(1)
    world.set_link("a", "b", False)
    world.finish(transfer)

    history = api.client.rates(transfer.id)
    first, second = history.streams
    assert (history.origin, history.slot, history.recorded_from) == (transfer.submitted, 0.5, 0)
    assert (first.tree, second.tree) == ([("a", "b")], [("a", "c"), ("c", "b")])
    assert shared == FULL / 2
    assert [at(first, time).allotted for time in (0.1, 1.9, 3, 4.9)] == [FULL, FULL, shared, FULL]
    assert at(first, 3).delivered == pytest.approx(shared, rel=0.05)
    assert (first.samples[-1].end, second.samples[0].start) == pytest.approx((5.2, 5.2), abs=0.02)
    assert bits(first, "allotted") == pytest.approx(3.2 * FULL + 2 * shared, rel=0.005)
    assert bits(first, "delivered") + bits(second, "delivered") == pytest.approx(8 * transfer.sent, rel=0.001)


@pytest.mark.parametrize(("loss", "seconds"), [(0.05, 10), (1, 3.5)])
def test_what_is_lost_is_not_delivered(api, loss, seconds):
    world = api.world
    world.change_link("a", "b", capacity=4e6, share=0.5)  # loss on a full link would have it step back
    transfer = world.submit("a", "b")
    world.wait(2)
    world.cables["a", "b"].loss = loss
    arrived = world.intake(transfer, seconds)["b"] * seconds / payload_share(1500)
    stream = api.client.rates(transfer.id).streams[0]
    assert bits(stream, "delivered") == pytest.approx(2 * FULL + arrived, abs=0.15 * FULL)
    assert bits(stream, "allotted") == pytest.approx((2 + seconds) * FULL, rel=0.01)


def test_stripes_share_a_partition(serve):
    api = serve(TRIANGLE, scheme="quickcast-plus")
    transfer = api.world.submit("a", "b c")
    api.world.wait(1)
    assert [(it.stream, it.partition) for it in api.client.rates(transfer.id).streams] == [(1, 1), (2, 1)]


def lone_stream():
    transfer = Transfer("t", 1, Order("a", ("b",)), 0.0, {"b": Receiver("b")})
    partition = Partition(transfer, "a", list(transfer.receivers.values()))
    return Stream(partition, Route(1, (1,), "", "a", ("b",), (("a", "b"),)), Phase.SENDING)


def test_a_report_that_waited_counts_from_when_it_came():
    history, stream = History(Settings(), 0.0), lone_stream()
    history.allot(stream, 8000, now=0.0)
    history.allot(stream, 4000, now=0.6)
    for came, sent in ((0.5, 500), (1.0, 800)):
        history.sample(stream, StreamReport(1, sent, 0, (ReceiverReport(1),)), came)
    assert history.of(stream.partition.transfer, 32).streams[0].samples == [
        RateSample(0, 0.5, 8000, 8000),
        RateSample(0.5, 1, 4800, 4800),
    ]


def test_among_thousands_of_transfers_a_sample_spans_several_slots():
    history, streams = History(Settings(), 0.0), [lone_stream() for _ in range(3000)]
    for stream in streams:
        history.allot(stream, 8000, now=0.0)
    for slot in range(1, 6):
        history.sample(
            stream, StreamReport(1, 250 * slot * (slot + 1), 0, (ReceiverReport(1),), slot == 5), slot / 2
        )
    samples = history.of(stream.partition.transfer, 32).streams[0].samples
    assert [(it.end, it.delivered) for it in samples] == [(1, 12_000), (2, 28_000), (2.5, 40_000)]


def test_after_a_restart_it_begins_again_and_says_so(api):
    world = api.world
    ended, running = world.submit("b", "c", size="100kB"), world.submit("a", "b")
    world.wait(3)
    world.restart()
    world.wait(2)
    history = api.client.rates(running.id)
    (stream,) = history.streams
    assert history.recorded_from == 3 <= stream.samples[0].start
    assert [it.delivered for it in stream.samples] == pytest.approx([FULL] * len(stream.samples), rel=0.05)
    assert (api.client.rates(ended.id).streams, api.client.rates(ended.id).recorded_from) == ([], 3)


def test_the_command_shows_it_and_writes_it(api, tmp_path):
    transfer = api.world.submit("a", "b")
    api.world.wait(30)
    document = api.ask("GET", f"/v1/transfers/{transfer.id}/rates")
    assert api.run_json("status", transfer.id, "--rates") == document
    shown = api.run("status", transfer.id, "--rates")
    assert "Stream 1, from a to b, over 1 link" in shown and "1.94 Mbit/s" in shown

    api.run("status", transfer.id, *(f"--trace={tmp_path}/rates.{it}" for it in ("csv", "json", "png")))
    assert json.loads((tmp_path / "rates.json").read_text()) == document
    rows = list(csv.DictReader((tmp_path / "rates.csv").read_text().splitlines()))
    samples = document["streams"][0]["samples"]
    assert [float(row["delivered"]) for row in rows] == [it["delivered"] for it in samples]
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")

    (brief,) = api.ask("GET", f"/v1/transfers/{transfer.id}/rates?limit=32")["streams"]
    assert len(brief["samples"]) <= 32 < len(samples)
    api.ask("GET", "/v1/transfers/absent/rates", status=404)
    with pytest.raises(InputError, match="need its ID"):
        api.run("status", "--rates")
