import json
import math

import pytest

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import BUILT_IN
from quickcast_app.simulation import simulate
from quickcast_app.simulation.events import Event, read_events
from tests.planning.networks import PROJECT, network
from tests.simulation.agreement import both_ways
from tests.simulation.test_slots import random_instance

GSCALE = load_topology("gscale")
HEADER = "time,event,source,target,rate\n"


def run(links, transfers, events, **options):
    """Transfers are (arrival, source, receivers, volume), and events (time, event, two sites, rate)."""
    workload = [
        {"id": number, "arrival": at, "source": source, "receivers": list(to), "volume": volume}
        for number, (at, source, to, volume) in enumerate(transfers)
    ]
    rows = [
        {"time": time, "event": kind, "source": a, "target": b, "rate": rate[0] if rate else None}
        for time, kind, (a, b), *rate in events
    ]
    return simulate(network(links), workload, events=rows, trace=True, **options)


def completion(result):
    return [transfer["completion"] for transfer in result.transfers]


def trees(result):
    return [(it.samples[0].start, "".join(head for _, head in it.tree)) for it in result.rates.streams]


# Reading


def test_the_example_is_format_1():
    assert read_events(PROJECT / "examples/events.csv", GSCALE) == (
        Event(2, "down", "dc1", "dc3"),
        Event(3, "traffic", "dc2", "dc5", 0.4),
        Event(5, "capacity", "dc1", "dc2", 0.5, 0.5),
        Event(6, "up", "dc1", "dc3"),
        Event(9, "traffic", "dc2", "dc5", 0),
    )


def test_json_and_a_spreadsheet_with_units_say_the_same(tmp_path):
    records = [
        {"time": 3, "event": "traffic", "source": "dc1", "target": "dc9", "rate": 2.5e9, "version": 1},
        {"time": "0s", "event": "down", "source": "dc1", "target": "dc2"},
    ]
    (tmp_path / "e.json").write_text(json.dumps(records, indent=2))
    (tmp_path / "e.csv").write_text(
        "Time (s);Event;From;To;Rate (Gbit/s)\n0,3;Traffic;dc1;dc9;2,5\n0;Fail;dc1;dc2;\n"
    )
    expected = Event(0, "down", "dc1", "dc2"), Event(3, "traffic", "dc1", "dc9", 0.25)
    for name in ("e.json", "e.csv"):
        assert read_events(tmp_path / name, GSCALE, slot_seconds=0.1) == expected


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,down,dc1,dc9,", "no link joins 'dc1' and 'dc9': dc1 has links to dc2, dc3"),
        ("1,capacity,dc1,dc99,1G", "no link joins 'dc1' and 'dc99': unknown site 'dc99'"),
        ("1,dwon,dc1,dc2,", "did you mean 'down'"),
        ("-1,down,dc1,dc2,", "cannot be negative"),
        ("soon,down,dc1,dc2,", "not 'soon'"),
        ("1e999,down,dc1,dc2,", "must be from 0"),
        ("1,down,dc1,dc2,1G", "takes no rate"),
        ("1,capacity,dc1,dc2,", "needs a rate"),
        ("1,capacity,dc1,dc2,0", "use the event 'down'"),
        ("1,capacity,dc1,dc2,1e999%", "times the fastest"),
        ("1,traffic,dc1,dc2,0.4", "only 0.4 bit/s"),
        ("1,traffic,dc1,dc2,-4%", "cannot be negative"),
        ("1,traffic,dc1,dc2,11G", "more than the fastest link's 10 Gbit/s"),
        ("1,traffic,dc1,dc1,1G", "needs two sites"),
        ("1,up,dc1,,", "'target' is empty"),
    ],
)
def test_a_bad_event_is_named_by_line_and_cause(tmp_path, row, cause):
    (tmp_path / "e.csv").write_text(f"{HEADER}0,down,dc1,dc2,\n{row}\n")
    with pytest.raises(InputError, match=rf"e\.csv, line 3: .*{cause}"):
        read_events(tmp_path / "e.csv", GSCALE)


def test_a_later_version_is_refused():
    with pytest.raises(InputError, match="index 0: this release reads events of version 1, not '2'"):
        read_events([{"version": 2, "time": 0, "event": "up", "source": "dc1", "target": "dc2"}], GSCALE)


# Playing

DETOUR = "a-b:4e9 a-c:1e9 c-b:1e9"


def test_a_failure_moves_a_stream_and_the_review_moves_it_back():
    result = run(DETOUR, [(0, "a", "b", 20)], [(4, "down", "ba"), (9, "up", "ab")])
    assert trees(result) == [(0, "b"), (4, "cb"), (12, "b")]
    assert completion(result) == [{"b": 12 + 20 - 4 - 8 / 4}]
    assert result.bandwidth == 18 + 2 * 2


def test_a_link_that_fails_again_before_it_is_steady_is_not_moved_on_to():
    result = run(DETOUR, [(0, "a", "b", 20)], [(4, "down", "ab"), (9, "up", "ab"), (10, "down", "ab")])
    assert trees(result) == [(0, "b"), (4, "cb")]


def test_only_the_partition_that_crosses_the_link_is_planned_again():
    result = run("s-a s-b s-c c-b", [(0, "s", "ab", 10)], [(4, "down", "sb")])
    assert trees(result) == [(0, "a"), (0, "b"), (4, "cb")]


def test_receivers_keep_their_own_progress_through_a_failure():
    result = run(
        "s-h:4e9 h-a:2e9 h-b:1e9", [(0, "s", "ab", 4)], [(4, "down", "sh"), (6, "up", "sh")], scheme="unicast"
    )
    assert completion(result) == [{"a": 8 + 2, "b": 16 + 2}]
    assert result.bandwidth == pytest.approx(16)


def test_a_receiver_that_is_cut_off_waits_or_is_reported():
    transfers, cut = [(0, "a", "bc", 6), (7, "a", "c", 1)], [(2, "down", "bc")]
    assert completion(run("a-b b-c", transfers, [*cut, (10, "up", "bc")])) == [{"b": 6, "c": 15}, {"c": 5}]
    result = run("a-b b-c", transfers, cut)
    assert (completion(result), result.unreached, result.mean) == ([{"b": 6, "c": None}, {"c": None}], 2, 6)
    with pytest.raises(QuickCastError, match="cut every receiver off"):
        run("a-b b-c", transfers, [(1, "down", "ab")])


def test_a_repair_does_not_end_a_pause():
    workload = [
        {"id": 0, "arrival": 0, "source": "a", "receivers": "b", "volume": 4, "pause": 2, "resume": 9}
    ]
    events = [
        {"time": time, "event": kind, "source": "a", "target": "b"} for time, kind in ((1, "down"), (3, "up"))
    ]
    assert simulate(network("a-b"), workload, events=events).mean == 12


def test_a_capacity_holds_from_its_slot():
    events = [(1.5, "capacity", "ab", "25%"), (10, "capacity", "ab", "100%")]
    assert completion(run("a-b", [(0, "a", "b", 6)], events)) == [{"b": 12}]


def allotted(result, stream=0):
    return {it.start: it.allotted for it in result.rates.streams[stream].samples}


def test_other_traffic_takes_from_its_own_direction_and_follows_failures():
    links = "a-b:1e9 b-c:1e9 a-d:1e9 d-e:1e9 e-c:1e9"
    events = [(2, "traffic", "ac", "400M"), (4, "down", "bc"), (6, "traffic", "ac", 0)]
    result = run(links, [(0, "a", "b", 9), (0, "b", "a", 9), (0, "d", "e", 9)], events)
    left = allotted(result)[2]
    assert 0.8 * 6e8 <= left <= 6e8
    assert [allotted(result, 0)[4], allotted(result, 1)] == [1e9, {0: 1e9}]
    assert [allotted(result, 2)[time] for time in (0, 4, 6)] == [1e9, left, 1e9]


def test_a_link_that_others_fill_for_good_still_lets_a_transfer_end():
    assert 10 <= run("a-b", [(0, "a", "b", 1)], [(0, "traffic", "ab", "100%")]).mean < math.inf


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_whatever_fails_each_receiver_is_sent_its_volume_and_no_stream_crosses_a_dead_link(scheme):
    for seed in range(6):
        topology, workload = random_instance(seed)
        outages = [(link, 2 + 3 * index, 9 + 5 * index) for index, link in enumerate(topology.links[:4])]
        events = [
            {"time": time, "event": kind, "source": link.source, "target": link.target}
            for link, *times in outages
            for time, kind in zip(times, ("down", "up"), strict=True)
        ]
        result = simulate(topology, workload, scheme, events=events, delay=0.3 * (seed % 2), trace=True)
        assert result.unreached == 0
        for request in workload:
            for site in request.receivers:
                streams = [
                    it
                    for it in result.rates.streams
                    if it.transfer == str(request.id) and site in it.receivers
                ]
                bits = sum(it.delivered * (it.end - it.start) for stream in streams for it in stream.samples)
                assert bits / topology.fastest >= request.volume * (1 - 1e-4)
        for link, down, up in outages:
            for stream in result.rates.streams:
                if {link.source, link.target} in map(set, stream.tree):
                    assert not [
                        it for it in stream.samples if it.delivered and it.start < up and it.end > down
                    ]


def test_the_real_controller_and_agents_agree_through_a_failure_and_a_repair():
    links = [
        Link("a", "b", 2e6, delay=0.02),
        Link("b", "c", 5e5, delay=0.08),
        Link("a", "c", 2e6, delay=0.05),
    ]
    links += [Link("c", "d", 2e6, delay=0.01)]
    transfers = [(0, "a", "b", 2_000_000), (0.5, "a", "c d", 1_000_000)]
    events = [(1, "down", "a", "b"), (2, "up", "a", "b"), (3, "down", "c", "d"), (4, "up", "c", "d")]
    real, simulated = both_ways(Topology.build("kite", links), transfers, events)
    assert real == pytest.approx(simulated, rel=0.05)
