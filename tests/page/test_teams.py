"""The page under named tokens, and what it shows of labels and notices."""

import contextlib

from playwright.sync_api import expect

from quickcast_app.client import TokenRequest, TransferRequest
from tests.page import driver
from tests.page.ring import ENDLESS, IMAGE, TOKEN, ring
from tests.receiver import SECRET, receiving


@contextlib.contextmanager
def holder(browser, network, name, **limits):
    token = network.client.create_token(TokenRequest(name, **limits)).token
    with driver.visit(browser, network.url, token) as user:
        expect(user.button(name)).to_be_visible()
        yield user


def test_a_team_sends_within_its_limits_and_the_administrator_sees_whose_it_is(browser, network, user):
    others = network.client.submit(TransferRequest("e1", ["e2"], size=ENDLESS))
    with holder(browser, network, "vision", sites=["hub", "w1", "w2"], paths=["models"]) as member:
        expect(member.list).to_contain_text("No transfers yet")
        member.show(transfer=others.id)
        expect(member.panel).to_contain_text("is not for the token vision to see")
        member.choose("hub", ["e1"])
        expect(member.field("From").get_by_role("option")).to_have_text(["Choose a site", "hub", "w1", "w2"])
        expect(member.panel.get_by_role("alert")).to_have_text("Your token may not use e1.")
        member.press("All")
        member.sees_receivers("w1", "w2")
        member.field("Path").fill("secrets")
        expect(member.plan).to_contain_text("may not use the path 'secrets', only what is in 'models'")
        member.field("What").select_option("Generated data")
        member.field("Size").fill("1 TB")
        member.field("Label").fill(IMAGE)
        member.send()
        member.press("Pause")
        member.sees_state("paused")
        expect(member.panel.locator("header")).to_contain_text(IMAGE)
        member.show(site="hub", to="w1")
        expect(member.button("Drain")).to_be_disabled()
        expect(member.field("Share for transfers")).not_to_be_editable()

    user.list.get_by_role("searchbox").fill("vision")
    expect(user.rows).to_have_count(1)
    expect(user.rows).to_contain_text(f"{IMAGE} · vision")


def test_a_reader_is_offered_no_change_and_is_told_when_its_token_is_revoked(browser, network):
    transfer = network.client.submit(TransferRequest("e1", ["e2"], size=ENDLESS))
    with holder(browser, network, "auditor", role="read") as reader:
        reader.show(transfer=transfer.id)
        reader.sees_state("running")
        expect(reader.button("New transfer")).to_be_disabled()
        expect(reader.field("Priority")).not_to_be_editable()
        expect(reader.panel.locator("header").get_by_role("button")).to_have_accessible_name("Close")
        network.client.revoke_token("auditor")
        expect(reader.page.get_by_role("dialog")).to_contain_text("or has been revoked")


def test_a_notice_is_asked_for_and_its_fate_is_shown(browser, tmp_path):
    settings = tmp_path / "settings.conf"
    with receiving() as hooks:
        settings.write_text(f"[quickcast]\nnotify_urls = {hooks.url}\nnotify_secret = {SECRET}\n")
        hooks.statuses += [500] * 30
        with (
            ring(tmp_path, f"--config-file={settings}") as network,
            driver.visit(browser, network.url, TOKEN) as user,
        ):
            user.choose_generated("hub", ["w1"], "1 kB")
            user.open("More")
            user.field("Notify").fill(hooks.url + "-unlisted")
            expect(user.plan.locator(".message.bad")).to_contain_text("-unlisted")
            user.field("Notify").fill(hooks.url)
            user.send()
            expect(user.panel).to_contain_text("The notice that it has ended has not been delivered")
            hooks.statuses.clear()
            expect(user.panel.locator(".facts")).to_contain_text("Notifiedthat it has ended")
            expect(user.panel.locator(".message")).to_have_count(0)
