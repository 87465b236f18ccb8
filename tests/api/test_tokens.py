"""Teams that share a controller."""

import http.client
import json
import logging
import os
from contextlib import closing

import pytest

from quickcast_app import messages as m
from quickcast_app.api.handlers import get_description
from quickcast_app.client import Client, Forbidden, InputError, QuickCastError, TokenRequest, Unauthorized
from quickcast_app.client import TransferRequest as Send
from tests.agent.test_mirrors import make, names
from tests.control.networks import RING, TRICKLE

SECRET = "the-administrators-token"
RELEASED = ("stripes", "measure", "announce")
# Stated here, and not read from the description, so that a route which is too open fails the test.
FOR_SENDERS = {
    "POST /v1/transfers",
    "POST /v1/plans",
    "DELETE /v1/transfers/{transfer_id}",
    "PATCH /v1/transfers/{transfer_id}",
    "POST /v1/transfers/{transfer_id}/pause",
    "POST /v1/transfers/{transfer_id}/resume",
}


@pytest.fixture
def api(serve, monkeypatch):
    monkeypatch.setenv("QUICKCAST_TOKEN", SECRET)
    api = serve(RING, token=SECRET)
    api.roots = {site: host.disk.folder for site, host in api.world.hosts.items()}
    return api


def secret_of(api, name, role="send", **limits):
    return api.client.create_token(TokenRequest(name, role, **limits)).token


def team(api, name, role="send", **limits):
    return Client(api.url, token=secret_of(api, name, role, **limits))


def lasting(client, **options):
    return client.submit(Send("a", ["b"], size=10**9, max_rate=TRICKLE, **options))


def ended(api, client, request):
    transfer = api.world.find(client.submit(request).id)
    api.world.finish(transfer)
    return transfer


def operations():
    for path, methods in get_description()["paths"].items():
        for method, operation in methods.items():
            yield method.upper(), path, operation


def ask(api, secret, method, path, operation=None, transfer="none"):
    body = (operation or {}).get("requestBody", {}).get("content", {}).get("application/json", {})
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {secret}"} if secret else {})
    with closing(http.client.HTTPConnection("127.0.0.1", api.port)) as connection:
        address = path.format(transfer_id=transfer, site="c", name="nobody")
        connection.request(method, address, json.dumps(body["example"]) if body else None, headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


@pytest.mark.parametrize("role", [None, "read", "send", "admin"])
def test_every_route_refuses_each_role_that_should_not_have_it(api, role):
    secret, order = role and secret_of(api, "walker", role), [None, "read", "send", "admin"]
    own = lasting(Client(api.url, token=secret) if role == "send" else api.client).id
    for method, path, operation in operations():
        open_to_all = method == "GET" and not path.startswith("/v1/tokens")
        least = "read" if open_to_all else "send" if f"{method} {path}" in FOR_SENDERS else "admin"
        assert operation["x-role"] == least, (method, path)
        status, text = ask(api, secret, method, path, operation, own)
        if order.index(role) >= order.index(least):
            assert status not in (401, 403, 500), (method, path, text)
        else:
            assert status == (403 if role else 401), (method, path, text)


def test_no_route_shows_or_changes_another_teams_transfer(api):
    make(api.roots["a"], "vision/plans-for-2031")
    api.world.kill_agent("b")
    theirs = team(api, "vision").submit(Send("a", ["b"], "vision/plans-for-2031"))
    outsiders = secret_of(api, "speech"), secret_of(api, "viewer", "read", paths=["speech"])
    for secret in (*outsiders, secret_of(api, "local", "read", sites=["a", "c"])):
        for method, path, operation in operations():
            status, text = ask(api, secret, method, path, operation, theirs.id)
            assert "plans-for" not in text and (status == 403 or "{transfer_id}" not in path), (method, path)
        assert not any(json.loads(ask(api, secret, "GET", "/v1/overview")[1])["counts"].values())
    assert api.client.transfer(theirs.id).state == "pending"
    for reader in team(api, "auditor", "read"), team(api, "lead", "read", paths=["vision"]):
        assert [it.submitter for it in reader.transfers()] == ["vision"]


@pytest.mark.parametrize(
    "beyond",
    [
        {"source": "d"},
        {"receivers": ["b", "d"]},
        {"receivers": "all"},
        {"path": "speech"},
        {"path": "models"},
        {"path": "models/vision2"},
        {"dest": "speech/x"},
        {"basis": ["models/vision/old", "speech"]},
        {"path": "speech", "verify": True},
        {"dest": "speech", "verify": True},
        {"path": "speech", "dry_run": True},
    ],
    ids=str,
)
def test_a_request_beyond_its_limits_is_forbidden(api, beyond):
    vision = team(api, "vision", sites=["a", "b", "c"], paths=["./models//vision/"])
    within = {"source": "a", "receivers": ["b"], "path": "models/./vision/v1"}
    for method in (vision.submit, vision.plan):
        with pytest.raises(Forbidden, match="the token vision may not use the"):
            method(Send(**within | beyond))
    assert not api.world.transfers()
    assert vision.submit(Send(**within)).submitter == "vision"
    with pytest.raises(InputError, match=r"has '\.\.'"):
        vision.submit(Send("a", ["b"], "models/vision/../../speech"))
    with pytest.raises(Forbidden):
        vision.groups("d")


def test_the_agents_hold_links_to_the_limits(api):
    vision, (a, b) = team(api, "vision", paths=["vision"]), (api.roots[site] for site in "ab")
    for root in (a, b):
        make(root, "speech/secret")
    make(a, "vision/v1/weights")
    make(b, "vision/other")
    for root in (a, b):
        (root / "vision/out").symlink_to("../speech")
    (a / "vision/current").symlink_to("v1")

    for path in ("vision/out", "vision/out/secret"):
        assert "leads outside its token's paths" in ended(api, vision, Send("a", ["b"], path)).reason
        with pytest.raises(InputError, match="leads outside its token's paths"):
            vision.plan(Send("a", ["b"], path))
    followed = ended(api, vision, Send("a", ["c"], "vision", follow_links=True))
    copy = api.roots["c"] / "vision"
    assert (followed.state, (copy / "out").is_symlink(), (copy / "current").is_symlink()) == (
        "done",
        True,
        False,
    )
    assert "outside the token's paths" in followed.warnings[0]
    based = ended(api, vision, Send("a", ["b"], "vision/current", basis=["vision/out"]))
    assert (based.state, "did not use the basis" in based.warnings[-1]) == ("done", True)
    assert ended(api, vision, Send("a", ["b"], "vision/v1", dest="vision/out/new")).state == "failed"
    assert names(b / "speech") == ["secret"]
    assert ended(api, api.client, Send("a", ["d"], "vision/out")).state == "done"


@pytest.mark.parametrize("limited", [True, False])
def test_from_any_asks_only_hosts_and_paths_within_the_limits(api, limited):
    """Both c and d hold the same bytes, but c only by a link that leads out of the token's path."""
    client = team(api, "vision", sites=["a", "b", "c"], paths=["vision"]) if limited else api.client
    for site, path in (("a", "vision/f"), ("c", "speech/f"), ("d", "vision/f")):
        (file := api.roots[site] / path).parent.mkdir()
        file.write_bytes(bytes(range(256)) * 1000)
        os.utime(file, (1e9, 1e9))
    (api.roots["c"] / "vision").symlink_to("speech")
    transfer = client.submit(Send("a", ["b"], "vision/f", from_any=True, max_rate=TRICKLE))
    api.world.wait(1)
    answers = {site: [type(it) for it in api.world.said[site] if type(it) is not m.Hello] for site in "cd"}
    if limited:
        assert answers == {"c": [m.Unsendable], "d": []}
    else:
        assert m.Prepared in answers["c"] and m.Prepared in answers["d"]
    assert client.transfer(transfer.id).state == "running"


def test_a_source_that_would_ignore_the_limits_is_refused(api):
    vision = team(api, "vision", paths=["vision"])
    make(api.roots["a"], "vision/weights")
    api.world.kill_agent("c")
    early = api.world.find(vision.submit(Send("c", ["a"], "vision")).id)
    for site in "bc":
        api.world.connect_agent(site, features=RELEASED)
    api.world.finish(early)
    assert "the agent at c is too old to keep to a token's paths" in early.reason
    with pytest.raises(InputError, match="the agent at b is too old"):
        vision.submit(Send("b", ["a"], "vision"))
    assert ended(api, vision, Send("a", ["b"], "vision")).state == "done"


def test_a_tokens_life_by_the_commands(api, caplog):
    caplog.set_level(logging.INFO)
    made = api.run_json("token", "create", "vision", "--site=a", "--site=b", "--path=vision")
    vision = Client(api.url, token=made["token"])
    transfer = lasting(vision, label="nightly")
    vision.pause(transfer.id)
    api.client.set_priority(transfer.id, 2)
    api.world.restart()
    assert vision.resume(transfer.id).submitter == "vision"
    (listed,) = api.run_json("token", "list")["tokens"]
    assert listed | {"token": made["token"]} == made
    assert (listed["role"], listed["sites"], listed["paths"]) == ("send", ["a", "b"], ["vision"])
    assert "a, b" in api.run("token", "list")
    assert made["token"] not in api.world.database.dump() + caplog.text

    assert "is revoked" in api.run("token", "revoke", "vision")
    for _ in range(2):
        with pytest.raises(Unauthorized):
            vision.health()
        api.world.restart()
    assert team(api, "vision").cancel(transfer.id).state == "cancelled"
    for line in (
        "by request of administrator, token vision is created, with the role send",
        "submitted by vision, labelled 'nightly'",
        f"by request of vision, transfer {transfer.id}: paused",
        f"by request of administrator, transfer {transfer.id}: priority 2",
        "by request of administrator, token vision is revoked",
        f"by request of vision, transfer {transfer.id}: cancelled",
    ):
        assert line in caplog.text


def test_a_token_expires(api):
    brief = team(api, "brief", expires=api.world.now + 5)
    assert brief.health().status == "ok"
    api.world.wait(5)
    with pytest.raises(Unauthorized, match="the token brief has expired"):
        brief.health()
    assert "(expired)" in api.run("token", "list")


def test_a_revocation_that_cannot_be_saved_says_so(api):
    vision = team(api, "vision")
    api.world.database.set_full(True)
    with pytest.raises(QuickCastError, match="database"):
        api.client.revoke_token("vision")
    assert vision.health().status == "degraded"


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        (TokenRequest("two words"), "a token cannot be called"),
        (TokenRequest("line\n"), "a token cannot be called"),
        (TokenRequest("taken"), "there is a token called taken already"),
        (TokenRequest("administrator"), "there is a token called administrator already"),
        (TokenRequest("x", "admin", sites=["a"]), "can have no limits"),
        (TokenRequest("x", sites=["A"]), "did you mean 'a'"),
        (TokenRequest("x", paths=["/srv"]), "is absolute"),
        (TokenRequest("x", paths=["."]), "names no file"),
        (TokenRequest("x", expires=5), "in the past"),
    ],
)
def test_a_bad_token_is_refused(api, asked, cause):
    secret_of(api, "taken")
    with pytest.raises(QuickCastError, match=cause):
        api.client.create_token(asked)
    assert [token.name for token in api.client.tokens()] == ["taken"]


def test_tokens_need_the_administrators(serve):
    with pytest.raises(QuickCastError, match="the setting `token`"):
        serve(RING).client.create_token(TokenRequest("vision"))


def test_teams_do_not_share_idempotency_keys(api):
    teams, request = [team(api, "vision"), team(api, "speech"), api.client], Send("a", ["b"], size=5)
    first, again = ([each.submit(request, "nightly").id for each in teams] for _ in range(2))
    assert first == again and len(set(first)) == 3


def test_labels_and_submitters_filter_the_list(api):
    ids = [lasting(team(api, "vision"), label="<b>Nächtlich</b>").id]
    ids += [api.run("send", "a", "--size=1G", "--to=b", "--detach", "--label=nightly").strip()]

    def listed(*filters):
        return [it["id"] for it in api.run_json("status", *filters)["transfers"]]

    assert listed("--label=nightly") == listed("--submitter=administrator") == ids[1:]
    assert listed("--text=nächt") == listed("--submitter=vision") == ids[:1]
    assert listed("--label=night") == []
    assert "<b>Nächtlich</b>" in api.run("status") and "Submitter: vision" in api.run("status", ids[0])
    for label in ("two\nlines", "\ud800", "x" * 201):
        with pytest.raises(InputError, match="label"):
            lasting(api.client, label=label)
