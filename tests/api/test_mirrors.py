"""Mirrors through the API and the commands."""

import json
import random
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from quickcast_app import client
from quickcast_app.cli.main import quickcast
from quickcast_app.client import InputError, QuickCastError, TransferRequest
from tests.agent.harness import snapshot
from tests.agent.test_mirrors import make, names
from tests.control.networks import RING

RELEASED = ("stripes", "measure", "announce")


@pytest.fixture
def api(serve, monkeypatch):
    """Time passes while a client waits."""
    api = serve(RING)
    waiting = SimpleNamespace(monotonic=lambda: api.world.now, sleep=lambda _: api.world.wait(0.1))
    monkeypatch.setattr(client, "time", waiting)
    api.data = {site: host.disk.folder / "data" for site, host in api.world.hosts.items()}
    make(api.data["a"], "one", "sub/two", "app.log")
    return api


def run(api, *arguments):
    return CliRunner().invoke(quickcast, [*map(str, arguments), f"--url={api.url}"])


def test_a_nightly_mirror_from_dry_run_to_verify(api, tmp_path):
    make(api.data["b"], "old", "own.log")
    (tmp_path / "patterns").write_bytes("# ours\r\n*.log\r\n\r\n".encode("utf-16"))
    mirror = ["send", "a:data", "--to=b,c", "--delete", "--atomic", "--exclude-from", tmp_path / "patterns"]
    plan = api.run_json(*mirror, "--dry-run")
    size = sum((api.data["a"] / name).stat().st_size for name in ("one", "sub/two"))
    assert (plan["size"], plan["lacking"], plan["errors"]) == (size, {"b": size, "c": size}, {})
    assert [(it["site"], it["change"], it["path"]) for it in plan["files"]][:2] == [
        ("b", "deleted", "data/old"),
        ("b", "added", "data/one"),
    ]
    assert "1 deleted, 3 added" in api.run(*mirror, "--dry-run")
    assert (names(api.data["b"]), api.run_json("status")["transfers"]) == (["old", "own.log"], [])

    sent = api.run_json(*mirror)
    assert [it["files"] for it in sent["receivers"]] == [{"deleted": 1, "added": 3}, {"added": 4}]
    assert api.run_json("status", sent["id"], "--files")["files"] == plan["files"]
    assert api.run("status", sent["id"], "--files", "--change=deleted").split()[-1] == "data/old"
    assert "c: up to date" in api.run(*mirror, "--dry-run")

    verify = ["verify", "a:data", "--at=b,c", "--exclude=*.log"]
    assert "identical at 2 of 2 sites" in api.run(*verify)
    (api.data["c"] / "one").write_text("rotten")
    done = run(api, *verify, "--json")
    assert (done.exit_code, json.loads(done.stdout)["differences"]) == (
        1,
        [{"site": "c", "path": "data/one", "kind": "content", "detail": "its bytes"}],
    )


def test_a_dry_run_says_who_would_fail_and_does_not_wait_for_the_absent(api):
    make(api.data["b"], "old")
    api.world.kill_agent("c")
    done = run(api, "send", "a:data", "--to=b,c", "--delete", "--max-delete=0", "--dry-run")
    assert str(done.exception) == "it would fail at b"
    assert (
        "b: would fail: it would delete 1 entry" in done.stdout
        and "c would wait for the agent" in done.stdout
    )
    assert isinstance(run(api, "send", "a:absent", "--to=b", "--dry-run").exception, InputError)


def test_a_dry_runs_time_is_for_what_is_lacked(api):
    (api.data["a"] / "large").write_bytes(random.Random(0).randbytes(3_000_000))
    before = api.run_json("send", "a:data", "--to=b", "--dry-run")["duration"]
    api.run("send", "a:data", "--to=b")
    make(api.data["a"], "new")
    assert api.run_json("send", "a:data", "--to=b", "--dry-run")["duration"] < 0.05 * before


def test_a_list_of_files_can_come_from_a_file(api, tmp_path):
    (tmp_path / "list").write_text("./sub/two\n")
    assert api.run_json("send", "a:data", "--to=b", "--files-from", tmp_path / "list")["listed_files"] == 1
    assert names(api.data["b"]) == ["sub", "sub/two"]


@pytest.mark.parametrize("limit", [1, 3, 5, 6, 1000])
def test_pages_of_the_report_give_each_row_once_and_outlive_the_controller(api, limit):
    make(api.data["b"], "one/")
    sent = api.world.submit("a", "b c d", path="data")
    api.world.finish(sent)
    api.world.restart()
    api.world.kill_agent("c")
    rows, unavailable, path = [], {}, f"/v1/transfers/{sent.id}/files?limit={limit}"
    while path:
        page = api.ask("GET", path)
        assert len(page["files"]) <= limit
        rows += [(it["site"], it["change"], it["path"]) for it in page["files"]]
        path, unavailable = page["next"], unavailable | page["unavailable"]
    assert (rows[0], len(rows), len(set(rows)), list(unavailable)) == (
        ("b", "failed", "data/one"),
        9,
        9,
        ["c"],
    )
    with pytest.raises(QuickCastError, match="the agent at c is not connected"):
        list(api.client.files(sent.id))


def test_all_is_every_connected_agent_and_a_repeat_is_the_same_transfer(api):
    api.world.kill_agent("c")
    sent = api.client.submit(request := TransferRequest("a", "all", "data"), "key")
    assert [it.site for it in sent.receivers] == ["b", "d"]
    api.world.connect_agent("c")
    assert api.client.submit(request, "key").id == sent.id
    assert api.client.wait(sent.id).warnings == ["left out, as no agent is connected there: c"]
    for site in "bcd":
        api.world.kill_agent(site)
    assert "means nobody" in str(run(api, "send", "a:data", "--to=all", "--skip-absent").exception)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"max_delete": 1}, "`max_delete` needs `delete`"),
        ({"delete": True, "max_delete": -1}, ">= 0"),
        ({"path": None, "size": 1, "delete": True}, "`delete` needs `path`"),
        ({"verify": True, "delete": True}, "only compares"),
        ({"exclude": ["[z-a]"]}, "not a gitignore pattern"),
        ({"exclude": ["a\nb"]}, "not one line"),
        ({"files": ["../x"]}, "not a path inside"),
        ({"basis": ["/etc"]}, "is absolute"),
        ({"basis": ["x"] * 17}, "<= 16"),
        ({"dest": ".QuickCast", "delete": True}, "keeps for itself"),
        ({"receivers": "everyone"}, "everyone"),
    ],
)
def test_bad_options_are_named(api, keys, cause):
    request = {"source": "a", "receivers": ["b"], "path": "data"} | keys
    assert cause in api.ask("POST", "/v1/transfers", request, 422)["detail"]


@pytest.mark.parametrize("old", "ab")
def test_an_option_that_a_released_agent_cannot_carry_is_refused_by_its_name(api, old):
    api.world.connect_agent(old, features=RELEASED)
    with pytest.raises(InputError, match=f"the agent at {old} is too old for `delete`; upgrade it"):
        api.client.submit(TransferRequest("a", ["b", "c"], "data", delete=True))
    assert api.run_json("send", "a:data", "--to=b,c", "--dry-run")["partitions"]
    api.run("send", "a:data", "--to=b,c")
    assert snapshot(api.data["b"]) == snapshot(api.data["c"]) == snapshot(api.data["a"])


@pytest.mark.parametrize(
    ("options", "edit", "error"),
    [
        ({}, False, None),
        ({}, True, "a: the data has changed since other receivers got it"),
        ({"compress": True}, False, "the agent at b is too old for `compress`; upgrade it"),
    ],
)
def test_a_released_agent_that_turns_up_late_gets_the_same_data_or_a_reason(api, options, edit, error):
    world = api.world
    world.kill_agent("b")
    sent = world.submit("a", "b c", path="data", **options)
    world.wait_for(lambda: sent.receiver("c").state == "done")
    if edit:
        make(api.data["a"], "late")
    world.connect_agent("b", features=RELEASED)
    world.finish(sent)
    assert sent.receiver("b").error == error
    assert error or snapshot(api.data["b"]) == snapshot(api.data["c"])


def test_the_residual_is_what_is_lacked_after_compression(api):
    pick = random.Random(0)
    (api.data["a"] / "large").write_bytes(bytes(pick.choices(b"abcd", k=12_000_000)))
    sent = api.world.submit("a", "b", path="data", compress=True, max_rate=4e6)
    api.world.wait(3)
    foreseen = 3 + sent.receiver("b").time_left
    api.world.finish(sent)
    assert sent.finished - sent.submitted == pytest.approx(foreseen, rel=0.15)
