"""Deadlines on the page: how they are read, and what is said of them before and after they are promised."""

import re
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import TransferRequest
from tests.page import driver
from tests.page.ring import TOKEN

HOUR = 3600
BERLIN = ZoneInfo("Europe/Berlin")
_READ = """text => import('./assets/times.js').then(({comingTime, timeText}) => {
  try {
    const time = comingTime(text);
    return comingTime(timeText(time)) === time && new Date(time * 1000).toISOString().slice(0, 19);
  } catch (mistake) { return mistake.message; }
})"""
# By the time now, in Berlin: what is typed, and that time in UTC or what is said instead.
READINGS = {
    "2030-03-30T22:00:00": {
        "06:00": "2030-03-31T04:00:00",
        "22:00": "2030-03-31T20:00:00",
        " 22:00:01 ": "2030-03-30T21:00:01",
        "2h": "2030-03-30T23:00:00",
        "in 1.5 MIN": "2030-03-30T21:01:30",
        "2030-04-02 6:00": "2030-04-02T04:00:00",
        "2030-04-02t06:00:05z": "2030-04-02T06:00:05",
        "02:30": "there is no 2030-03-31 02:30, as the clocks go forward",
        "2030-03-30 21:59": "2030-03-30 21:59 is in the past",
        "0s": "2030-03-30 22:00 is in the past",
        "2030-04-31 06:00": "there is no day 2030-04-31",
        "2030-04-02 06:00+25:00": "there is no time zone +25:00",
        "24:00": "a time of day is from 00:00 to 23:59",
        "6": "6 what? Write a time like 06:00, or give a unit, as in 6h",
        f"{'9' * 30}d": "a deadline is at most a year away",
        "2030-04-02": "write a time like 06:00, 2h or 2027-03-01 06:00",
    },
    "2030-10-26T22:00:00": {
        "02:30": "2030-10-27 02:30 comes twice, as the clocks go back; "
        "write 2030-10-27 02:30+02:00 or 2030-10-27 02:30+01:00",
        "2030-10-27 02:30+02:00": "2030-10-27T00:30:00",
        "2030-10-27 02:30+01:00": "2030-10-27T01:30:00",
    },
}


def test_a_time_is_read_in_the_browsers_zone_and_echoed_in_full(browser, network):
    with driver.visit(browser, network.url, TOKEN, timezone_id=BERLIN.key) as user:
        user.choose_generated("hub", ["w1"], "1 TB")
        user.field("Deadline").fill("2001-01-01 06:00")
        expect(user.panel.get_by_role("alert")).to_have_text("2001-01-01 06:00 is in the past.")
        due = (datetime.now(BERLIN) + timedelta(days=90)).replace(hour=6, minute=0, second=0, microsecond=0)
        user.field("Deadline").fill(f"{due:%Y-%m-%d %H:%M}")
        expect(user.panel.locator(".note")).to_have_text(
            re.compile(rf"By {due:%A},? {due.day} {due:%B %Y} at 06:00 {due:%Z}, in \d\d days")
        )
        expect(user.plan).to_contain_text("06:00, would be promised")
        assert network.client.transfer(user.send()).deadline == due.timestamp()
        expect(user.rows.first).to_contain_text("06:00 promised")

        for now, readings in READINGS.items():
            user.page.clock.set_fixed_time(datetime.fromisoformat(now).replace(tzinfo=BERLIN))
            assert {text: user.page.evaluate(_READ, text) for text in readings} == readings


def test_a_refusal_offers_a_time_that_is_then_promised(user, network):
    user.choose_generated("hub", ["w1"], "1 GB")
    user.field("Deadline").fill("20min")
    expect(user.plan).to_contain_text(re.compile(r"would be refused\. The earliest is .*Use \d"))
    user.press("Send")
    expect(user.outcome).to_contain_text(re.compile(r"it cannot be done by [^TZ]+; the earliest is [^TZ]+\."))
    user.take_offer(user.outcome)
    expect(user.outcome.get_by_role("alert")).to_have_count(0)
    expect(user.plan).to_contain_text("would be promised")
    sent = user.send()
    expect(user.panel).to_contain_text("Deadline promised")
    promised = network.client.transfer(sent).deadline
    assert 1.1 * HOUR < promised - time.time() < 1.5 * HOUR

    shown = user.field("Deadline").input_value()
    user.enter("Deadline", "30min")
    expect(user.outcome).to_contain_text("it cannot be done by")
    expect(user.field("Deadline")).to_have_value(shown)
    user.enter("Rate limit", "1M")
    expect(user.outcome).to_contain_text(re.compile("rate limit .* to 1M: it cannot be done by"))
    user.take_offer(user.outcome.get_by_role("alert").filter(has_text="rate limit"))
    expect(user.field("Deadline")).not_to_have_value(shown)
    user.enter("Rate limit", "1M")
    expect(user.field("Rate limit")).to_have_value("1 Mbit/s")
    expect(user.field("Rate limit")).to_have_attribute("aria-busy", "false")
    changed = network.client.transfer(sent)
    assert changed.max_rate == 1e6 and changed.deadline > promised + HOUR

    user.enter("Deadline", "")
    expect(user.panel).not_to_contain_text("Deadline promised")
    assert network.client.transfer(sent).deadline is None


def test_a_file_that_turns_out_not_to_fit_is_sent_again_for_a_time_that_does(user, network):
    with (network.roots["hub"] / "slow").open("wb") as file:
        file.write(bytes(range(1, 251)) * 400)
    request = TransferRequest("hub", ["w1"], "slow", max_rate=10, deadline=time.time() + HOUR / 4)
    user.show(transfer=network.client.submit(request).id)
    expect(user.panel).to_contain_text("Deadline refused")
    expect(user.rows.first).to_contain_text("refused")
    user.take_offer(user.panel)
    user.press("Dry run")
    expect(user.panel).to_contain_text("A dry run changes nothing")
    expect(user.plan).to_contain_text("would be")
    user.press("Open in the form")
    user.field("Rate limit").fill("")
    user.send()
    expect(user.panel).to_contain_text(re.compile(r"Deadline met with .* to spare"))


@pytest.mark.own_network
def test_a_promise_at_risk_stands_out_with_its_new_estimate(user, network):
    request = TransferRequest("hub", ["w1"], size=10**9, deadline=time.time() + 2 * HOUR)
    user.show(transfer=network.client.submit(request).id, site="w1")
    expect(user.rows.first).to_contain_text("promised")
    user.enter("Downlink of w1", "500k")
    expect(user.rows.first).to_contain_text(re.compile(r"deadline .* at risk, expected \d+ \w+"))
    expect(user.rows.first).to_contain_class("bad")
    user.rows.first.click()
    expect(user.panel.locator(".message.bad")).to_contain_text(
        re.compile(r"Deadline at risk, as what is left no longer fits\. Expected by .*, \d\.\d h late")
    )
    user.take_offer(user.panel)
    expect(user.panel).to_contain_text("Deadline promised")
    user.press("Pause")
    expect(user.panel).to_contain_text("Deadline at risk, as it is paused.")
