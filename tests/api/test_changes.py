"""Priorities, pauses, capacities, drains and dry runs, by REST and by command."""

import pytest

from quickcast_app.client import InputError, LinkChange, SiteChange, TransferRequest
from quickcast_app.network.topology import Link, SiteDetails, Topology
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.transport.wire import payload_share

A, B, C = "Zürich/1", "1/b", "c ?#%2F"
TRIANGLE = Topology.build(
    "triangle",
    [Link(A, B, 10e6, 4e6), Link(B, C, 1e6), Link(A, C, 1e6)],
    details={C: SiteDetails(uplink=5e5)},
)


@pytest.fixture
def api(serve):
    return serve(TRIANGLE, feedback_share=0)


def start(api, source=A, receiver=B, **options):
    return api.world.find(api.client.submit(TransferRequest(source, [receiver], size=10**8, **options)).id)


def rate(api, transfer):
    partitions = api.client.transfer(transfer.id).partitions
    return pytest.approx(sum(stream.rate for partition in partitions for stream in partition.streams))


def test_priorities_divide_a_link_and_a_pause_frees_it(api):
    api.run("link", A, C, "--drain")
    first = start(api)
    sent = api.run_json("send", A, "--to", B, "--size=100MB", "--priority=3", "--detach")
    second = api.world.find(sent["id"])
    assert (rate(api, first), rate(api, second)) == (2.5e6, 7.5e6)
    assert "priority 12" in api.run("priority", first.id, "12")
    assert (rate(api, first), rate(api, second)) == (8e6, 2e6)
    for _ in range(2):
        assert api.run_json("pause", first.id)["state"] == "paused"
    assert (rate(api, first), rate(api, second)) == (0, 10e6)
    assert [each.id for each in api.client.transfers(state="paused")] == [first.id]
    for _ in range(2):
        assert api.run_json("resume", first.id)["state"] != "paused"
    assert (rate(api, first), rate(api, second)) == (8e6, 2e6)


@pytest.mark.parametrize(
    ("method", "suffix", "body"),
    [("POST", "/pause", None), ("POST", "/resume", None), ("PATCH", "", {"priority": 2})],
)
def test_an_ended_or_unknown_transfer_cannot_be_changed(api, method, suffix, body):
    transfer = api.client.cancel(start(api).id)
    assert "cancelled" in api.ask(method, f"/v1/transfers/{transfer.id}{suffix}", body, status=409)["detail"]
    assert "no transfer" in api.ask(method, f"/v1/transfers/absent{suffix}", body, status=404)["detail"]


def test_a_links_values_are_relative_to_the_order_of_its_sites(api):
    def figures(link):
        return link["source"], link["capacity"], link["capacity_back"], link["share"], link["changed"]

    there, back = start(api), start(api, B, A)
    assert figures(api.run_json("link", A, B)) == (A, 10e6, 4e6, 1, False)
    assert figures(api.run_json("link", B, A, "--capacity-back=8M")) == (B, 4e6, 8e6, 1, True)
    assert figures(api.run_json("link", A, B, "--share=50%")) == (A, 8e6, 4e6, 0.5, True)
    assert (rate(api, there), rate(api, back)) == (4e6, 2e6)
    assert api.client.change_link(LinkChange(B, A, capacity="6Mbit/s")).capacity_back == 6e6
    assert (rate(api, there), rate(api, back)) == (3e6, 3e6)
    link = api.client.change_link(LinkChange(B, A))
    assert (link.filed_capacity, link.filed_capacity_back, link.filed_share) == (4e6, 10e6, 1)
    assert figures(api.run_json("link", A, B, "--reset")) == (A, 10e6, 4e6, 1, False)
    assert (rate(api, there), rate(api, back)) == (10e6, 4e6)
    assert [link["source"] for link in api.run_json("link", C)["links"]] == [C, C]


def test_a_drain_moves_the_trees(api):
    transfer = start(api)
    assert "up, drained" in api.run("link", B, A, "--drain")
    assert transfer.arcs == {(A, C), (C, B)}
    assert not api.run_json("link", B, A, "--undrain")["drained"]
    assert start(api).arcs == {(A, B)}


def test_a_sites_limits(api):
    transfer = start(api)
    assert api.run_json("site", A, "--uplink=3M")["uplink"] == rate(api, transfer) == 3e6
    assert api.client.change_site(B, SiteChange(downlink="2M")).downlink == rate(api, transfer) == 2e6
    assert api.client.change_site(C, SiteChange(uplink=1e6)).uplink == 1e6
    assert [api.run_json("site", site, "--reset")["uplink"] for site in (A, B, C)] == [None, None, 5e5]
    assert rate(api, transfer) == 10e6
    assert api.run_json("site", A) == api.run_json("site", A, "--reset")
    assert "500 kbit/s" in api.run("site")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"target": "1/B"}, "did you mean '1/b'"),
        ({"target": A}, "no link"),
        ({"capacity": 0}, "$.capacity"),
        ({"capacity_back": "fast"}, "not a rate"),
        ({"capacity": "1e-200"}, "from 1 bit/s"),
        ({"capacity": "1e200"}, "limit"),
        ({"share": 50}, "$.share"),
        ({"drain": True}, "did you mean 'drained'"),
    ],
)
def test_a_bad_change_changes_nothing(api, change, cause):
    before = api.client.topology()
    body = {"source": A, "target": B, "drained": True} | change
    assert cause in api.ask("PATCH", "/v1/links", body, status=422)["detail"]
    assert api.client.topology() == before


def test_the_commands_name_a_mistake(api):
    for arguments, cause in [
        (["link", A, "--drain"], "two sites"),
        (["link", A, A], "no link joins"),
        (["link", "zürich/1"], "did you mean"),
        (["site", "--uplink=1M"], "name the site"),
        (["site", "zürich/1"], "did you mean"),
        (["site", "zürich/1", "--uplink=1M"], "did you mean"),
    ]:
        with pytest.raises(InputError, match=cause):
            api.run(*arguments)


def test_a_dry_run_is_the_plan_that_the_transfer_then_gets(serve):
    api = serve()
    api.world.submit("dc1", "dc2 dc3 dc4", size=10**10)
    request = TransferRequest("dc5", ["dc1", "dc2", "dc9", "dc12"], size="20MB")
    before = api.world.entries(), api.world.rates
    plan = api.client.plan(request)
    api.world.wait(0.5)
    assert (api.world.entries(), api.world.rates, len(list(api.client.transfers()))) == (*before, 1)

    def trees(document):
        return [(each.receivers, [(s.tree, s.rate) for s in each.streams]) for each in document.partitions]

    assert trees(plan) == trees(api.client.transfer(api.client.submit(request).id))
    slowest = min(stream.rate for partition in plan.partitions for stream in partition.streams)
    assert plan.duration == pytest.approx(8 * 20e6 / slowest / payload_share(1500))
    assert plan.finish == pytest.approx(1000 + plan.duration)


def test_a_dry_run_gives_no_finish_when_a_receiver_would_wait(api):
    api.world.kill_agent(C)
    plan = api.client.plan(TransferRequest(A, [B, C], size=1000))
    assert (plan.waiting, plan.finish) == ({C: f"the agent at {C} to connect"}, None)
    assert f"{C} would wait for the agent" in api.run("send", A, "--to=all", "--size=1kB", "--dry-run")
    with pytest.raises(InputError, match="is the source"):
        api.client.plan(TransferRequest(A, [A], size=1000))


@pytest.mark.parametrize(
    ("size", "max_rate", "duration"), [(0, None, 0), (2**60, 1, pytest.approx(2**64 / 0.946, rel=0.01))]
)
def test_a_dry_run_at_the_limits(serve, size, max_rate, duration):
    client = serve(scheme=load_scheme("unicast")).client
    assert (
        client.plan(TransferRequest("dc1", ["dc2", "dc3"], size=size, max_rate=max_rate)).duration == duration
    )


def test_time_left_follows_what_reaches_each_receiver(api):
    transfer = start(api)
    api.world.cables[A, B].bottleneck = 9.5e6
    api.world.wait(3)
    (receiver,) = api.client.transfer(transfer.id).receivers
    (row,) = api.ask("GET", "/v1/overview")["transfers"]
    assert (receiver.rate, row["progress"]) == (pytest.approx(9.5e6, rel=0.02), receiver.delivered / 10**8)
    left = 8 * (10**8 - receiver.delivered) / receiver.rate / payload_share(1500)
    assert receiver.delivered > 3e6 and receiver.time_left == row["time_left"] == pytest.approx(left)
    (receiver,) = api.client.pause(transfer.id).receivers
    assert (receiver.state, receiver.rate, receiver.time_left) == ("paused", 0, None)


def test_send_takes_extra_values(serve):
    sent = serve().run_json(
        "send", "dc1", "--size=1MB", "--to=dc2", "--detach", "--extra=due=4.5", "--extra", "team=a=b"
    )
    assert sent["extra"] == {"due": 4.5, "team": "a=b"}
