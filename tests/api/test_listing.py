import random
import time
from collections import Counter
from urllib.parse import urlencode

import pytest

from quickcast_app.api import listing
from quickcast_app.client import InputError

PATHS = ["Models/v3", "straße", "logs/\udcff", None]


@pytest.fixture
def crowded(serve, monkeypatch):
    """Sixty transfers, a second apart, in slices small enough that every boundary is crossed."""
    monkeypatch.setattr(listing, "LOOKED_AT_PER_TURN", 7)
    monkeypatch.setattr(listing, "SHOWN_PER_TURN", 3)
    api, pick = serve(), random.Random(1)
    world = api.world
    sites = world.topology.sites[:5]
    for site in sites:
        for path in filter(None, PATHS):
            world.hosts[site].disk.write(path, site.encode() * 1000)
    for number in range(60):
        source, *receivers = pick.sample(sites, 3)
        path, fate = pick.choice(PATHS), pick.choice(["done", "cancelled", "running"])
        what = {"path": path, "dest": f"to/{number}"} if path else {"size": 3000}
        transfer = world.submit(source, " ".join(receivers), max_rate=None if fate == "done" else 10, **what)
        if fate == "cancelled":
            world.cancel(transfer)
        world.wait(1, tick=1 / 8)
    assert {transfer.state for transfer in world.transfers()} == {"done", "cancelled", "running"}
    return api


def passes(transfer, source=None, receiver=None, text="", since=0, until=1e9):
    sites = [receiver["site"] for receiver in transfer["receivers"]]
    words = [transfer["id"], transfer["source"], transfer["path"] or "", *sites]
    return (
        source in (None, transfer["source"])
        and receiver in (None, *sites)
        and any(text.casefold() in word.casefold() for word in words)
        and since <= transfer["submitted"] < until
    )


def test_text_finds_what_a_row_shows(serve):
    api = serve()
    world = api.world
    world.hosts["dc10"].disk.write("Reykjavík/dc12.tar", b"x" * 2000)
    world.hosts["dc3"].disk.write("from dc1.log", b"x")
    generated = world.submit("dc1", "dc2", size=10**9, priority=2.5)
    world.cancel(generated)
    archive = world.submit("dc10", "dc11", path="Reykjavík/dc12.tar")
    log = world.submit("dc3", "dc4", path="from dc1.log", verify=True)
    world.wait(5)
    expected = {
        "cancelled": [generated],
        "Generated data": [generated],
        "priority 2.5": [generated],
        "dc1": [log, generated],
        "dc": [log, archive, generated],
        "reykjavik don": [archive],
        "2 kB": [archive],
        "7 kB": [],
        "verify: failed": [log],
        "done dc1": [],
    }
    for text, transfers in expected.items():
        assert [each.id for each in api.client.transfers(text=text)] == [each.id for each in transfers], text


def test_pages_and_counts_agree_with_filtering_the_whole_list(crowded):
    everything, pick = crowded.ask("GET", "/v1/transfers")["transfers"], random.Random(2)
    assert [each["submitted"] for each in everything] == list(range(1059, 999, -1))
    choices = {
        "source": ["dc1", "dc2", "dc9"],
        "receiver": ["dc3", "dc4"],
        "text": ["models/", "STRASSE", "DC5", everything[40]["id"][2:], "absent"],
        "since": [1010, 1030.5],
        "until": [1045, 1031],
    }
    found = 0
    for _ in range(40):
        filters = {name: pick.choice(values) for name, values in choices.items() if pick.random() < 0.3}
        states = pick.sample(["running", "done", "cancelled", "failed"], pick.choice([0, 1, 2]))
        passing = [each for each in everything if passes(each, **filters)]
        wanted = [each["id"] for each in passing if not states or each["state"] in states]
        limit, route = pick.choice([4, 7, 100]), pick.choice(["/v1/transfers", "/v1/overview"])
        ids, path = [], f"{route}?{urlencode(filters | {'state': states, 'limit': limit}, doseq=True)}"
        while path:
            page = crowded.ask("GET", path)
            ids += [each["id"] for each in page["transfers"]]
            assert len(page["transfers"]) == limit or not page["next"]
            assert bool(page["next"]) == (len(ids) < len(wanted))
            if route == "/v1/overview":
                assert Counter(page["counts"]) == Counter(each["state"] for each in passing)
            path = page["next"]
        assert ids == wanted
        found += bool(ids)
    assert found > 20


def test_it_takes_the_loop_in_slices_and_stops_once_the_page_is_full(crowded):
    controller = crowded.world.controller
    before = controller.calls
    crowded.ask("GET", "/v1/transfers?limit=2")
    assert controller.calls == before + 1
    crowded.ask("GET", "/v1/overview?limit=2")
    assert controller.calls >= before + 1 + 60 / 7


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("source=DC-1", "did you mean 'dc1'"),
        ("receiver=", "unknown site"),
        ("state=done,faild", "did you mean 'failed'"),
        ("reciever=dc1", "did you mean 'receiver'"),
        ("source=dc1&source=dc2", "only once"),
        ("since=yesterday", "`since` cannot be 'yesterday'"),
        ("since=nan", "`since` cannot be 'nan'"),
        ("until=null", "`until` cannot be 'null'"),
        ("limit=1001", "<= 1000"),
    ],
)
def test_a_mistaken_filter_is_named(api, query, cause):
    assert cause in api.ask("GET", f"/v1/overview?{query}", status=422)["detail"]


def test_status_filters(serve):
    api = serve(keep_finished=1e10)
    world = api.world
    world.hosts["dc1"].disk.write("null", b"")
    old = world.submit("dc1", "dc2", path="null")
    world.finish(old)
    world.wait(time.time() - world.now, tick=1e10)
    cancelled, running = (world.submit(site, "dc3") for site in ("dc1", "dc2"))
    world.cancel(cancelled)

    def listed(*filters):
        return [each["id"] for each in api.run_json("status", *filters)["transfers"]]

    assert listed("--state=active") == [running.id]
    assert listed("--state=cancelled,running", "--state=failed") == [running.id, cancelled.id]
    assert listed("--since=1h", "--source=dc1") == [cancelled.id]
    assert listed("--until=1970-01-03") == listed("--receiver=dc2") == listed("--text=null") == [old.id]
    assert "No transfers pass" in api.run("status", "--state=failed")
    with pytest.raises(InputError, match="cannot go with an ID"):
        api.run("status", old.id, "--source=dc1")
