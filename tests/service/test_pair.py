"""Two real controllers on a real PostgreSQL, with TLS, tokens and real agents, and no switches."""

import contextlib
import http.client
import json
import os
import signal
import ssl
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from quickcast_app.client import Client, QuickCastError, TokenRequest, TransferRequest, Unauthorized
from tests.postgres import PASSWORD
from tests.service.test_access import SECRETS, TOKEN, make_certificate
from tests.service.test_controller import serve_line
from tests.support import QUICKCAST, free_ports, quickcast, quickcast_json, running, wait_for

REQUEST = TransferRequest("dc1", ["dc2"], size=5)


def health_of(client):
    with contextlib.suppress(QuickCastError):
        return client.health()


@pytest.fixture(params=["ryu os-ken", "os-ken ryu"])
def pair(request, postgres_url, tmp_path):
    """The first is active. The agent at dc1 knows both, and that at dc2 only the second."""
    (tmp_path / "sites.csv").write_text(
        "site,credential\n" + "".join(f"{a},{b}\n" for a, b in SECRETS.items())
    )
    for name in "ab":
        make_certificate(tmp_path, name)
    (ca := tmp_path / "ca.pem").write_text(
        (tmp_path / "a.pem").read_text() + (tmp_path / "b.pem").read_text()
    )
    env, controllers = os.environ | {"QUICKCAST_CA": str(ca), "QUICKCAST_TOKEN": TOKEN}, []
    with contextlib.ExitStack() as stack:
        for name, framework in zip("ab", request.param.split(), strict=True):
            lines = [f"database = {postgres_url}", "agent_credentials = sites.csv"]
            lines += [f"tls_cert = {name}.pem", f"tls_key = {name}.key"]
            (config := tmp_path / f"{name}.conf").write_text("\n".join(["[quickcast]", *lines]))
            ports = free_ports(3)
            line = [*serve_line(framework, *ports), "--config-file", config]
            process = stack.enter_context(running(line, tmp_path / f"{name}.log", env=env))
            client = Client(url := f"https://127.0.0.1:{ports[0]}", token=TOKEN, ca=str(ca))
            wait_for(
                lambda client=client, process=process: health_of(client) or process.poll() is not None, 200
            )
            controllers.append(SimpleNamespace(process=process, client=client, url=url, ports=ports))
        a, b = controllers
        for site, known in (("dc1", f"{a.ports[2]},{b.ports[2]}"), ("dc2", b.ports[2])):
            line = [QUICKCAST, "agent", f"--site={site}", f"--root={tmp_path}", f"--controller={known}"]
            credential = {"QUICKCAST_CREDENTIAL": SECRETS[site]}
            stack.enter_context(running(line, tmp_path / f"{site}.log", env=env | credential))
        wait_for(lambda: (health := a.client.health()).agents == 2 and health.has_standby)
        env["QUICKCAST_URL"] = f"{a.url},{b.url}"
        both = Client(env["QUICKCAST_URL"], token=TOKEN, ca=str(ca))
        yield SimpleNamespace(a=a, b=b, both=both, env=env, ca=str(ca))
    for log in tmp_path.glob("*.log"):
        assert not any(text in log.read_text() for text in ("Traceback", PASSWORD, TOKEN)), log.read_text()


@contextlib.contextmanager
def sent(pair, controller, method, path, body=None, **headers):
    """Gives what waits for the answer."""
    tls = ssl.create_default_context(cafile=pair.ca)
    with contextlib.closing(
        http.client.HTTPSConnection("127.0.0.1", controller.ports[0], context=tls)
    ) as link:
        link.request(method, path, body, {"Authorization": f"Bearer {TOKEN}"} | headers)
        yield link.getresponse


def ask(*arguments, **headers):
    with sent(*arguments, **headers) as answer:
        return (got := answer()).status, got.headers, got.read()


def serves_as_the_active_one_would(pair, standby):
    team = Client(standby.url, token=standby.client.create_token(TokenRequest("vision")).token, ca=pair.ca)
    assert (team.health().role, team.health().agents) == ("standby", 2)
    for source in ("dc1", "dc2"):  # so messages go both ways, also through the standby
        with pytest.raises(QuickCastError, match=f"{source}: cannot read 'é &%'"):
            team.wait(team.submit(TransferRequest(source, ["dc3"], "é &%", label="é &%")).id)
    assert len(list(team.transfers(label="é &%"))) == 2
    standby.client.revoke_token("vision")
    with pytest.raises(Unauthorized):
        team.health()
    chunks, as_json = iter([b'{"source": "dc1", "size": 5,', b'"receivers": ["dc2"]}']), "application/json"
    status, headers, body = ask(pair, standby, "POST", "/v1/transfers", chunks, **{"Content-Type": as_json})
    assert (status, headers["Location"]) == (201, f"{standby.url}/v1/transfers/{json.loads(body)['id']}")
    assert b"<html" in ask(pair, standby, "GET", "/", Accept="text/html", Authorization="")[2]
    assert ask(pair, standby, "GET", "/v1/overview", Origin=standby.url)[0] == 200
    assert ask(pair, standby, "GET", "/v1/overview", Origin="https://other.example")[0] == 403


def lets_the_others_page_in(pair, asked, other):
    wait_for(lambda: ask(pair, asked, "GET", "/healthz")[1]["QuickCast-Partners"] == other.url)
    policy = ask(pair, asked, "GET", "/", Accept="text/html")[1]["Content-Security-Policy"]
    assert f"connect-src 'self' {other.url};" in policy
    for origin in (other.url, other.url.replace("127.0.0.1", "localhost")):
        for method, token, expected in (("OPTIONS", "", 204), ("GET", TOKEN, 200), ("GET", "wrong", 401)):
            status, headers, _ = ask(
                pair, asked, method, "/v1/overview", Origin=origin, Authorization=f"Bearer {token}"
            )
            assert (status, headers.get_all("Access-Control-Allow-Origin")) == (expected, [origin])
    elsewhere = other.url.replace("127.0.0.1", "other.example"), other.url.replace("https", "http")
    for origin in (*elsewhere, "https://127.0.0.1:1", f"{other.url}/x", "https://[", "null"):
        for method in ("OPTIONS", "GET"):
            status, headers, _ = ask(pair, asked, method, "/v1/overview", Origin=origin)
            assert (status, headers["Access-Control-Allow-Origin"]) == (403, None)


def hands_over_under_load(pair):
    before = len(list(pair.both.transfers()))
    with ThreadPoolExecutor(4) as pool:
        # Each of these knows only one controller, and never tries again.
        made = pool.map(lambda each: each.client.submit(REQUEST).id, [pair.a, pair.b] * 100)
        wait_for(lambda: len(list(pair.both.transfers())) > before)
        assert pair.both.hand_over().active == pair.b.url
        assert len(set(made)) == len(list(pair.both.transfers())) - before == 200
    assert [each.client.health().role for each in (pair.a, pair.b)] == ["standby", "active"]
    wait_for(lambda: (health := pair.b.client.health()).agents == 2 and health.has_standby)
    assert quickcast_json("handover", env=pair.env) == {"active": pair.a.url}
    wait_for(lambda: pair.a.client.health().agents == 2)


def waits_for_the_database(pair, postgres):
    epoch, count = pair.a.client.health().epoch, len(list(pair.both.transfers()))
    postgres.crash()
    for each in (pair.a, pair.b):
        wait_for(lambda each=each: "cannot be reached" in (each.client.health().trouble or ""))
        status, _, body = ask(pair, each, "DELETE", f"/v1/transfers/{next(each.client.transfers()).id}")
        assert (status, PASSWORD.encode() in body) == (503, False)
    with pytest.raises(QuickCastError, match="cannot be reached"):
        pair.both.submit(REQUEST)
    postgres.start()
    wait_for(lambda: all(each.client.health().status == "ok" for each in (pair.a, pair.b)))
    pair.both.submit(REQUEST)
    assert (pair.a.client.health().epoch, len(list(pair.both.transfers()))) == (epoch, count + 1)


def takes_over_from_a_frozen_one(pair):
    earlier, count = pair.a.client.submit(REQUEST), len(list(pair.both.transfers()))
    client = Client(pair.env["QUICKCAST_URL"], token=TOKEN, ca=pair.ca)
    pair.a.process.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor(2) as pool:
        stale = pool.submit(pair.a.client.pause, earlier.id)
        through_standby = pool.submit(pair.b.client.submit, REQUEST)
        assert (client.submit(REQUEST).state, client.url) == ("pending", pair.b.url)
        through_standby.result()
        wait_for(lambda: pair.b.client.health().agents == 2)
        pair.a.process.send_signal(signal.SIGCONT)
        with pytest.raises(QuickCastError, match="has just been frozen"):
            stale.result()
    wait_for(lambda: pair.a.client.health().role == "standby" and pair.b.client.health().has_standby)
    assert (pair.a.client.transfer(earlier.id).state, len(list(client.transfers()))) == ("pending", count + 2)


def test_the_life_of_a_pair(pair, postgres):
    """One test, since starting a pair takes longer than any of its steps."""
    serves_as_the_active_one_would(pair, pair.b)
    lets_the_others_page_in(pair, pair.a, pair.b)
    lets_the_others_page_in(pair, pair.b, pair.a)
    hands_over_under_load(pair)
    waits_for_the_database(pair, postgres)
    takes_over_from_a_frozen_one(pair)
    assert "a standby is ready" in quickcast("doctor", env=pair.env, status=None).stdout

    count = len(list(pair.both.transfers()))
    pair.b.process.kill()
    wait_for(lambda: (health := pair.a.client.health()).role == "active" and health.agents == 1)
    lets_the_others_page_in(pair, pair.a, pair.b)
    assert len(quickcast_json("status", "--limit=999", env=pair.env)["transfers"]) == count
    assert "no standby is ready" in quickcast("handover", env=pair.env, status=1).stderr
    assert "no standby is ready" in quickcast("doctor", env=pair.env, status=None).stdout
