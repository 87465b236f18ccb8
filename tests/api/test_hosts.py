"""A host's name stands wherever a site's does, in REST and in the commands."""

import pytest

from quickcast_app.client import Client, Forbidden, InputError, TokenRequest
from quickcast_app.client import TransferRequest as Send
from tests.control.networks import RING, SMALL
from tests.support import with_hosts

SECRET = "the-administrators-token"


@pytest.fixture
def api(serve, monkeypatch):
    monkeypatch.setenv("QUICKCAST_TOKEN", SECRET)
    return serve(with_hosts(with_hosts(RING, 2, "ab"), 1, "c"), token=SECRET)


def send(client, source, receivers, **more):
    return client.submit(
        Send(source, receivers if receivers == "all" else receivers.split(), size=10**9), **more
    )


def hosts(transfer):
    return " ".join(it.site for it in transfer.receivers)


def test_a_site_receives_at_all_its_hosts_and_sends_from_its_only_one(api):
    assert hosts(send(api.client, "a-1", "b a")) == "b-1 b-2 a-2"
    assert send(api.client, "c", "d").source == "c-1"
    api.world.kill_agent("b-2")
    everywhere = send(api.client, "c", "all")
    assert (hosts(everywhere), everywhere.warnings) == (
        "a-1 a-2 b-1 d",
        ["left out, as no agent is connected there: b-2"],
    )
    assert (
        hosts(api.client.transfer(api.run("send", "c", "--to=all", "--size=1MB", "--detach").strip()))
        == "a-1 a-2 b-1 b-2 d"
    )


@pytest.mark.parametrize(
    ("source", "receivers", "message"),
    [
        ("a", "b", "'a' is a site; name one of its hosts: a-1, a-2"),
        ("a", "all", "name one of its hosts: a-1, a-2"),
        ("d", "b b-2", "'b-2' is named twice, as 'b' and as 'b-2'"),
        ("c-1", "c", "is the source"),
        ("a-1", "a-1", "is the source"),
        ("d", "b-3", "unknown site or host 'b-3'; did you mean 'b-"),
    ],
)
def test_a_request_that_makes_no_sense_is_told_the_choices(api, source, receivers, message):
    with pytest.raises(InputError, match=message):
        send(api.client, source, receivers)


@pytest.mark.parametrize("receivers", ["b", "all"])
def test_a_request_by_sites_may_be_repeated(api, receivers):
    first, again = (send(api.client, "c", receivers, idempotency_key="once") for _ in range(2))
    assert first.id == again.id


def test_lists_are_filtered_by_either_kind_of_name(api):
    one, other = send(api.client, "a-1", "b-1").id, send(api.client, "a-2", "b-2 c").id

    def listed(**query):
        return [it.id for it in api.client.transfers(**query)]

    assert listed(source="a") == listed(receiver="b") == listed(text="b") == [other, one]
    assert listed(source="a-2") == listed(receiver="c") == listed(text="b-2") == [other]


def test_a_token_for_a_site_covers_its_hosts_and_one_for_a_host_only_that(api):
    def team(name, role, *sites):
        return Client(api.url, token=api.client.create_token(TokenRequest(name, role, list(sites))).token)

    sender, reader = team("sender", "send", "a", "b-1"), team("reader", "read", "a-1", "b")
    seen, _ = send(sender, "a-1", "b-1"), send(sender, "a-2", "b-1")
    assert [it.id for it in reader.transfers()] == [seen.id]
    for receivers in ("b-2", "b", "all"):
        with pytest.raises(Forbidden, match=r"may not use the (host 'b-2'|site 'b'), only a, b-1"):
            send(sender, "a-1", receivers)


def test_the_network_and_its_metrics_show_each_host(api):
    api.world.kill_agent("a-1")
    changed = api.run_json("site", "a-2", "--downlink=2M")
    assert [
        (it["name"], it["address"], it["port"], it["agent_connected"], it["downlink"])
        for it in changed["hosts"]
    ] == [
        ("a-1", "10.0.0.1", 1, False, None),
        ("a-2", "10.1.0.1", 4, True, 2e6),
    ]
    assert [line.split()[2:4] for line in api.run("site", "a").splitlines()[1:]] == [
        ["absent", "a-1"],
        ["connected", "a-2"],
    ]
    assert (api.client.health().hosts, api.client.health().agents) == (6, 5)
    with pytest.raises(InputError, match="'a-1' is a host; name its site, 'a'"):
        api.client.groups("a-1")


def test_trees_are_drawn_with_their_hosts(api):
    planned = api.run("send", "a-1", "--to=a,b", f"--size={SMALL}", "--dry-run")
    transfer = send(api.client, "a-1", "a b")
    for text in (planned, api.run("status", transfer.id)):
        assert "a (a-1) → b* (b-1, b-2)\n" in text and "a* (a-1 to a-2)\n" in text
    held = api.run("groups", "--transfer", transfer.id)
    assert "→ b* (b-1, b-2)" in held and "Every entry is as planned." in held
    (group,) = api.client.groups("b").groups
    assert [it.port.name for it in group.buckets] == ["b-1", "b-2"]


def test_verify_tells_the_hosts_of_a_site_apart(api):
    for host, data in {"d": b"right", "a-1": b"right", "a-2": b"wrong"}.items():
        api.world.hosts[host].disk.write("f", data, 5)
    transfer = api.world.find(api.client.submit(Send("d", ["a"], "f", verify=True)).id)
    api.world.finish(transfer)
    assert [(it.site, it.path) for it in api.client.files(transfer.id, receiver="a")] == [("a-2", "f")]
