"""Fields show what the controller holds, buttons bear a second click, and errors last as long as their cause."""

import re
import signal

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import SiteChange, TransferRequest
from tests.page.ring import ENDLESS


@pytest.fixture
def running(user, network):
    transfer = network.client.submit(TransferRequest("hub", ["w1"], size=ENDLESS))
    user.show(transfer=transfer.id)
    user.sees_state("running")
    return transfer.id


def test_a_field_shows_the_true_value_unless_it_is_being_typed_in(user, network, running):
    priority = user.field("Priority")
    user.enter("Priority", "5000")
    expect(user.outcome).to_contain_text("to 5000: a priority is a number from 0.001 to 1000")
    expect(priority).to_have_value("1")

    priority.fill("7")
    network.client.set_priority(running, 3)
    expect(user.rows.first).to_contain_text("priority 3")
    expect(priority).to_have_value("7")
    user.page.keyboard.press("Escape")
    expect(priority).to_have_value("3")

    priority.fill("4")
    user.page.keyboard.press("Tab")
    expect(user.rows.first).to_contain_text("priority 4")
    expect(user.outcome).to_be_empty()


def test_a_number_that_could_mean_two_things_gets_a_question(user):
    asked = user.changes()
    user.show(site="hub", to="w1")
    user.enter("Capacity hub → w1", "2")
    expect(user.outcome).to_contain_text("2 what? Give a unit, as in 2 Mbit/s")
    user.enter("Share for transfers", "0.5")
    expect(user.outcome).to_contain_text("is that 50% or 0.5%?")
    assert asked == []
    user.enter("Capacity hub → w1", "quick")
    expect(user.outcome).to_contain_text("'quick' is not a rate")
    expect(user.field("Capacity hub → w1")).to_have_value("2 Mbit/s")
    expect(user.field("Share for transfers")).to_have_value("100%")


def test_a_sites_limits_are_set_and_cleared_and_its_groups_have_no_made_up_limit(user, network, running):
    user.show(site="hub")
    expect(user.panel.locator(".facts")).to_have_text(re.compile("Groups1$"))
    user.enter("Uplink of hub", "1.5M")
    expect(user.field("Uplink of hub")).to_have_value("1.5 Mbit/s")
    assert network.client.change_site("hub", SiteChange()).uplink == 1.5e6
    user.enter("Uplink of hub", "")
    expect(user.field("Uplink of hub")).to_have_value("")
    expect(user.outcome).to_be_empty()
    assert network.client.change_site("hub", SiteChange()).uplink is None


def test_a_second_click_undoes_nothing_and_cancel_asks_first(user, network, running):
    asked = user.changes()
    user.click_twice("Pause", between=lambda: user.sees_state("paused"))
    user.button("Resume").dblclick()
    user.sees_state("running")
    user.button("Cancel").focus()
    user.page.keyboard.press("Enter")
    expect(user.page.get_by_role("dialog")).to_contain_text("Cancel this transfer?")
    user.page.keyboard.press("Enter")
    expect(user.page.get_by_role("dialog")).to_be_hidden()

    user.show(site="e2", to="e1")
    user.sees_state("up")
    user.click_twice("Drain", between=lambda: user.sees_state("drained"))
    user.press("Undrain")
    user.sees_state("up")
    assert asked == ["POST pause", "POST resume", "PATCH links", "PATCH links"]
    assert network.client.transfer(running).state == "running"


def test_an_outage_is_shown_and_its_errors_end_with_it(user, running):
    user.show(transfer=running, site="hub")
    user.page.context.set_offline(True)
    expect(user.notice).to_contain_text("The controller is unreachable. What you see is from")
    expect(user.panel).to_contain_text("The controller did not answer")  # for the group table
    user.page.context.set_offline(False)
    expect(user.panel.locator(".groups")).to_contain_text(running)

    user.page.keyboard.press("Escape")
    user.sees_state("running")
    user.page.context.set_offline(True)
    user.enter("Priority", "9")
    expect(user.outcome).to_contain_text(
        f"did not answer the request to set the priority of transfer {running} to 9"
    )
    expect(user.field("Priority")).to_have_value("1")
    expect(user.notice).to_contain_text("unreachable")
    user.page.context.set_offline(False)
    expect(user.notice).to_be_empty()
    expect(user.outcome).to_be_empty()
    expect(user.field("Priority")).to_have_value("1")


@pytest.mark.own_network
def test_a_hung_controller_is_waited_for_in_plain_sight(user, network, running):
    network.process.send_signal(signal.SIGSTOP)
    try:
        user.press("Pause")
        expect(user.outcome).to_contain_text(f"Waiting for the controller to pause transfer {running}")
        expect(user.button("Pause")).to_be_disabled()
        expect(user.notice).to_contain_text("Waiting for the controller. What you see is from")
    finally:
        network.process.send_signal(signal.SIGCONT)
    user.sees_state("paused")
    expect(user.outcome).to_be_empty()
    expect(user.notice).to_be_empty()
