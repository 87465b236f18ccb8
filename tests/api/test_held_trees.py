"""`groups --transfer`: what the switches hold for a transfer, against the plan."""

import re
from dataclasses import replace

import pytest

from quickcast_app.client import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import load_scheme
from tests.harness.switch import ofp, output_to

FORK = Topology.build("fork", [Link(a, b, 1e7) for a, b in ["sh", "ha", "hb", "bc", "hx"]])


@pytest.fixture
def api(serve):
    served = serve(FORK)
    served.transfer = served.world.submit(
        "s", "a b c", max_rate=100
    )  # so it sends its manifest, a probe and no more
    (stream,) = served.transfer.streams
    served.group = stream.group_id
    return served


def differences(api):
    held = api.client.transfer_groups(api.transfer.id)
    switches = held.partitions[0].streams[0].switches
    found = [f"{switch.site}: {text}" for switch in switches for text in switch.differences]
    assert held.differences == len(found)
    assert all((switch.state == "differs") == bool(switch.differences) for switch in switches)
    return found


def drawn(api):
    return [
        re.split(r"  +(?=[^ ├└│→])", line.strip())
        for line in api.run("groups", "--transfer", api.transfer.id).splitlines()
    ]


def test_it_draws_each_switch_with_its_outputs_and_counter(api):
    group, lines = str(api.group), drawn(api)
    assert lines[4:9] == [
        ["s", group, "h", "2", "ok"],
        ["→ h", group, "a, b", "2", "ok"],
        ["├─ a*", group, "its host", "2", "ok"],
        ["└─ b*", group, "c, its host", "2", "ok"],
        ["→ c*", group, "its host", "2", "ok"],
    ]
    assert lines[-1] == ["Every entry is as planned."]


@pytest.mark.parametrize(
    ("kind", "outputs", "expected"),
    [
        (ofp.OFPGT_ALL, "ba", []),
        (ofp.OFPGT_ALL, "a", ["does not copy to b"]),
        (ofp.OFPGT_ALL, "ax", ["does not copy to b", "copies to x too"]),
        (ofp.OFPGT_ALL, "abb", ["copies to b more than once"]),
        (ofp.OFPGT_SELECT, "ab", ["is not of type ALL, or has no buckets"]),
    ],
)
def test_an_edited_group_is_marked_until_the_audit_mends_it(api, kind, outputs, expected):
    api.world.switches["h"].add_group(
        api.group, kind, [api.world.wiring["h"].ports[site] for site in outputs]
    )
    assert differences(api) == [f"h: group {api.group} {text}" for text in expected]
    assert [line[0] for line in drawn(api) if line[-1] == "✗ DIFFERS"] == ["→ h"] * bool(expected)
    api.world.wait(2 * api.world.settings.audit_interval)
    assert differences(api) == []


def test_deleted_redirected_and_stray_entries(api):
    switches = api.world.switches
    switches["a"].delete_group(api.group)
    feedback = next(flow for flow in switches["c"].flows if "in_port" not in flow.match)
    switches["x"].add_flow(replace(feedback))
    switches["c"].add_flow(replace(feedback, instructions=output_to(9)))
    assert differences(api) == [
        f"a: group {api.group} is missing",
        "a: the data flow is missing",
        "c: the feedback flow leads to port 9, not to b",
        f"x: a flow that is not in the plan, in table 0 at priority {api.world.settings.priority}, leads to h",
    ]
    assert ["x (off the tree)", "-", "-", "-", "✗ DIFFERS"] in drawn(api)


def test_a_silent_switch_is_not_said_to_agree(api):
    api.world.stall_switch("b")
    lines = drawn(api)
    assert ["└─ b*", "-", "-", "-", "? no answer"] in lines
    assert lines[-1] == ["Every entry that was read is as planned. 1 switch did not answer."]


def test_a_tree_that_closes_while_the_switches_answer_is_no_difference(api, monkeypatch):
    compare = api.world.controller.compare

    def compare_while_it_is_paused(transfer):
        api.world.switches["a"].delete_group(api.group)
        found = compare(transfer)
        api.world.pause(api.transfer)
        return found

    monkeypatch.setattr(api.world.controller, "compare", compare_while_it_is_paused)
    assert drawn(api) == [[f"Transfer {api.transfer.id} is paused, and has no trees in the switches."]]


@pytest.mark.parametrize("settings", [{"max_buckets": 2}, {"plain_flows": True}])
def test_chains_and_plain_flows_are_followed_to_their_ports(serve, settings):
    api = serve(FORK, **settings)
    transfer = api.world.submit("s", "h a b x")
    held = api.client.transfer_groups(transfer.id)
    assert held.differences == 0
    for partition in held.partitions:
        (stream,) = partition.streams
        for switch in stream.switches:
            below = [child for parent, child in stream.tree if parent == switch.site]
            below += ["its host"] * (switch.site in partition.receivers)
            assert [port.name for port in switch.outputs] == below


def test_each_stripe_is_drawn(serve):
    api = serve(scheme=load_scheme("quickcast-plus"))
    transfer = api.world.submit("dc5", "dc1 dc2 dc9 dc12", size=10**9)
    text = api.run("groups", "--transfer", transfer.id)
    assert len(transfer.streams) > len(transfer.partitions) and "stream 2 of" in text
    assert all(f"group {stream.group_id}, {stream.address}" in text for stream in transfer.streams)


def test_mistakes(api):
    with pytest.raises(InputError, match="there is no transfer"):
        api.run("groups", "--transfer=absent")
    with pytest.raises(InputError, match="cannot go with a SITE"):
        api.run("groups", "s", "--transfer", api.transfer.id)
