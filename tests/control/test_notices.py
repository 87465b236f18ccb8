"""`notify`, against a real server on loopback."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import pytest

from quickcast_app.control.notices import MOST_ATTEMPTS
from quickcast_app.errors import InputError
from quickcast_app.notify_urls import listed_url, parse_prefixes
from quickcast_app.service.notifier import Letter, deliver
from quickcast_app.settings import Settings, parse_settings
from tests.control.networks import LINE, SMALL
from tests.harness.world import World
from tests.receiver import SECRET, receiving


@pytest.fixture
def hook():
    with receiving() as server:
        yield server


def world_for(hook, **settings):
    world = World(LINE, notify_urls=parse_prefixes(hook.url), notify_secret=SECRET, **settings)
    world.controller.deliver = partial(deliver, settings=world.settings)
    return world


def test_each_kind_of_end_is_told_once_and_signed(hook):
    world = world_for(hook)
    done = world.submit("a", "c", size=SMALL, notify=f"{hook.url}/team?run=7", label="nightly")
    failed = world.submit("a", "c", path="absent", notify=hook.url)
    world.cancel(cancelled := world.submit("a", "c", notify=hook.url))
    world.finish(done, failed, world.submit("a", "b", size=SMALL))
    world.wait(1)
    world.restart()
    world.wait(5)
    told = sorted((it.transfer["state"], it.id, it.event, it.path, it.genuine) for it in hook.got)
    assert told == [
        ("cancelled", f"{cancelled.id}-1", "ended", "/hooks", True),
        ("done", f"{done.id}-1", "ended", "/hooks/team?run=7", True),
        ("failed", f"{failed.id}-1", "ended", "/hooks", True),
    ]
    assert [(it.state, it.attempts) for it in done.notices] == [("delivered", 1)]


def test_it_backs_off_across_restarts_follows_no_redirect_and_outlasts_keep_finished(hook):
    world, times = world_for(hook, keep_finished=1), []
    hook.statuses += [500, 307, 404, 503]
    transfer = world.submit("a", "c", size=SMALL, notify=hook.url)
    for count in range(1, 6):
        world.wait_for(lambda count=count: len(hook.got) == count)
        times.append(world.now)
        if count == 2:
            assert transfer.notices[0].error == "it answered 307, and redirects are not followed"
        world.wait(0.25)
        world.restart()
    assert [later - earlier for earlier, later in pairwise(times)] == pytest.approx([1, 2, 4, 8], abs=0.5)
    assert {(it.id, it.path) for it in hook.got} == {(f"{transfer.id}-1", "/hooks")}
    world.wait_for(lambda: not world.transfers())


def test_an_end_that_was_saved_just_before_a_crash_is_told(hook):
    world = world_for(hook)
    world.database.delay = 0.1
    world.submit("a", "c", size=SMALL, notify=hook.url)
    world.wait_for(lambda: '"outcome":"done","reason"' in world.database.dump())
    assert not hook.got
    world.restart()
    world.wait_for(lambda: hook.got)


def test_it_gives_up_in_the_end(hook):
    world = world_for(hook, keep_finished=10**6)
    hook.statuses += [500] * 100
    transfer = world.submit("a", "c", path="absent", notify=hook.url)
    world.wait(200_000, tick=3600)
    assert (transfer.notices[0].state, len(hook.got)) == ("abandoned", MOST_ATTEMPTS)


def test_each_fall_into_risk_is_told_once(hook):
    world = world_for(hook)
    transfer = world.submit("a", "c", size=10**9, deadline=world.now + 86400, notify=hook.url)
    for steer in (world.pause, world.pause, world.resume, world.pause):
        steer(transfer)
        world.wait(1)
        world.restart()
    world.cancel(transfer)
    world.wait(1)
    assert [(it.id[-1], it.event) for it in hook.got] == [("1", "at_risk"), ("2", "at_risk"), ("3", "ended")]


def test_a_server_that_trickles_is_hung_up_on_and_a_delisted_one_is_not_called(hook):
    settings = Settings(notify_urls=parse_prefixes(hook.url), notify_secret=SECRET)
    hook.statuses.append(None)
    assert deliver(Letter(hook.url, b"{}"), settings, timeout=0.3) == "no answer within 0.3 s"
    assert "no longer" in deliver(Letter(hook.url, b"{}"), replace(settings, notify_urls=()))
    assert len(hook.got) <= 1


def test_no_url_is_listed_by_default():
    with pytest.raises(InputError, match="has not listed it in the setting `notify_urls`"):
        World(LINE).submit("a", "c", notify="http://127.0.0.1/hooks")
    with pytest.raises(InputError, match="needs notify_secret"):
        parse_settings({"notify_urls": ("http://127.0.0.1/", "a test")})


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("https://CI.example:443/hooks/a?b=../c", None),
        ("http://127.0.0.1:9", None),
        ("https://ci.example/hooksmith", "has not listed"),
        ("https://ci.example.other.example/hooks", "has not listed"),
        ("https://ci.example:8443/hooks", "has not listed"),
        ("http://ci.example/hooks", "has not listed"),
        ("http://127.0.0.1:90/", "has not listed"),
        ("https://ci.example@other.example/hooks", "no user or password"),
        ("https://ci.example/hooks/../admin", r"has '\.\.'"),
        ("https://ci.example/hooks/%2e%2E%2fadmin", r"has '\.\.'"),
        ("https://ci.example/hooks/a\r\nHost: b", "no space"),
        ("https://ci.example:x/hooks", "is malformed"),
        ("ci.example/hooks", "must begin with"),
        ("", "characters of ASCII"),
    ],
)
def test_a_url_is_compared_by_its_parts(url, cause):
    prefixes = parse_prefixes("https://ci.example/hooks, http://127.0.0.1:9")
    if cause:
        with pytest.raises(InputError, match=cause):
            listed_url(url, prefixes)
    else:
        assert listed_url(url, prefixes).origin in [prefix.origin for prefix in prefixes]
