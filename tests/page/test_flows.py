"""What people mostly do on the page, in Chromium and in Firefox."""

import re

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import ACTIVE, LinkChange, TransferRequest
from tests.page import driver
from tests.page.driver import arcs_of
from tests.page.ring import ENDLESS, IMAGE, TOKEN
from tests.support import wait_for
from tools.browser import PROGRAMS


@pytest.fixture(scope="module", params=PROGRAMS)
def browser(request):
    with driver.browser(request.param) as browser:
        yield browser


def test_it_asks_for_the_token_and_keeps_it_for_the_tab(browser, network):
    with driver.visit(browser, network.url) as user:
        prompt = user.page.get_by_role("dialog")
        prompt.get_by_label("Token").fill("not-the-token")
        expect(prompt).not_to_contain_text("wrong")
        user.press("Connect")
        expect(prompt).to_contain_text("That token is wrong")
        prompt.get_by_label("Token").fill(f" {TOKEN} ")
        user.page.keyboard.press("Enter")
        expect(user.list.get_by_role("searchbox")).to_be_visible()
        user.page.reload()
        expect(user.site("hub")).to_be_visible()
        expect(prompt).to_be_hidden()
        assert TOKEN not in user.page.url + user.page.content() + user.page.evaluate(
            "JSON.stringify(localStorage)"
        )
        user.press("administrator")
        user.press("Use another")
        expect(prompt).to_be_visible()
        expect(user.list).to_be_empty()


def test_a_plan_is_previewed_then_sent_steered_and_cancelled(user, network):
    user.choose_generated("hub", ["w2", "e2"], "a lot")
    expect(user.plan).to_contain_text("'a lot' is not a size")
    user.field("Size").fill("20GB")
    expect(user.panel.locator(".estimate")).to_contain_text(re.compile(r"20 GB in about 2\d\.\d h"))
    expect(user.map.locator(".tree")).to_have_count(2)
    planned = user.arcs()
    assert not list(network.client.transfers(state=ACTIVE))

    sent = user.send()
    user.sees_state("running")
    assert user.arcs() == planned == arcs_of(network.client.transfer(sent))
    assert len(user.colours()) == 2
    expect(user.panel.get_by_role("row").filter(has_text="w2")).to_contain_text(
        re.compile(r"bit/s.* (h|d) left")
    )
    expect(user.panel.locator(".chart")).to_contain_text(
        re.compile(r"allotted 3.88 Mbit/s.*delivered [\d.]+ [kM]bit/s")
    )

    user.enter("Priority", "2.5")
    expect(user.rows.first).to_contain_text("priority 2.5")
    for button, state in (("Pause", "paused"), ("Resume", "running")):
        user.press(button)
        user.sees_state(state)
    user.press("Cancel")
    user.press("Cancel it")
    user.sees_state("cancelled")
    assert network.client.transfer(sent).state == "cancelled"


def test_a_mirror_from_dry_run_to_verify(user, network, browser):
    name = browser.browser_type.name
    source, copy = (network.roots[site] / name for site in ("hub", "w1"))
    for folder in (source, copy):
        folder.mkdir()
    (source / IMAGE).write_text("new")
    (source / "app.log").write_text("growing")
    stale = [copy / f"stale{number:02}" for number in range(60)]
    for path in stale:
        path.touch()
    rows = user.panel.locator(".files tbody tr")

    user.choose("hub", ["w1"])
    user.field("Path").fill(name)
    user.open("Choosing files")
    user.field("Exclude").press_sequentially("# neither n nor / is a shortcut here\n*.log")
    user.open("Mirroring")
    user.field("Delete what the source lacks").check()
    expect(user.panel).to_contain_text("It will delete with no limit")
    user.field("Delete at most").fill("sixty")
    expect(user.panel).to_contain_text("Write a whole number")
    user.field("Delete at most").fill("60")
    user.press("Dry run")
    expect(user.plan).to_contain_text("3 B in about")
    user.press("60 to delete")
    expect(rows).to_have_count(50)
    user.press("Next")
    expect(user.panel).to_contain_text("51 to 60 of 60")
    user.press("1 to add")
    expect(rows).to_have_text([f"{name}/{IMAGE}3 B"])
    assert sorted(copy.iterdir()) == stale

    user.press("Open in the form")
    sent = network.client.wait(user.send())
    assert (sent.delete, sent.max_delete, sent.exclude) == (True, 60, ["*.log"])
    assert [path.name for path in copy.iterdir()] == [IMAGE]
    expect(user.panel.locator(".facts")).to_contain_text("delete at most 60")

    (copy / IMAGE).write_text("rot")
    user.press("Send again")
    user.press("Verify")
    user.press("1 with other bytes")
    expect(rows).to_contain_text([f"{name}/{IMAGE}: its bytes"])
    expect(user.list).to_contain_text(f"Verify: {name}")


def test_a_link_is_drained_and_given_another_capacity_and_share(user, network):
    def figures():
        link = network.client.change_link(LinkChange("hub", "w1"))
        return link.capacity, link.capacity_back, link.share

    transfer = network.client.submit(TransferRequest("hub", ["w1"], size=ENDLESS))
    user.show(transfer=transfer.id, site="hub", to="w1")
    use = user.panel.get_by_role("row")
    expect(use.first).to_contain_text(re.compile(r"hub → w1.*\d [kM]bit/s of 2 Mbit/s"))
    user.enter("Capacity hub → w1", "1.5M")
    expect(use).to_contain_text(["of 1.5 Mbit/s", "of 2 Mbit/s"])
    expect(user.field("Capacity hub → w1")).to_have_value("1.5 Mbit/s")
    user.enter("Share for transfers", "50")
    expect(user.field("Share for transfers")).to_have_value("50%")
    assert figures() == (1.5e6, 2e6, 0.5)
    user.press("Back to 2 Mbit/s")
    expect(use.first).to_contain_text("of 2 Mbit/s")
    assert figures() == (2e6, 2e6, 0.5)
    user.press("Back to 100%")
    expect(user.field("Share for transfers")).to_have_value("100%")

    user.press("Drain")
    expect(user.arc("w2", "w1")).to_be_attached()
    expect(user.map.locator(".link.drained")).to_have_count(1)
    user.press("Undrain")
    user.sees_state("up")


def test_the_keyboard_is_enough(user, network):
    older = network.client.submit(TransferRequest("w1", ["w2"], size=ENDLESS))
    keys = user.page.keyboard
    keys.press("n")
    expect(user.field("From")).to_be_focused()
    names = {"\t": "Tab", "\n": "Enter", "↓": "ArrowDown", "↑": "ArrowUp"}
    for key in "hub\tE1\nw↓↓↓↑\n":  # the suggestions start with w1, w2 and w10
        keys.press(names.get(key, key))
    user.sees_receivers("e1", "w2")
    for key in "\t\tG\t1TB\n":
        keys.press(names.get(key, key))
    expect(user.panel).to_contain_text("from hub to 2 sites")

    current = user.list.locator("[aria-current=true]")
    expect(current).to_be_visible()
    keys.press("Shift+Tab")
    expect(current).to_be_focused()
    keys.press("ArrowDown")
    expect(user.panel).to_contain_text(older.id)
    keys.press("/")
    keys.type("W2\n")
    expect(user.panel.locator(".groups")).to_contain_text(older.id)
    keys.press("Escape")
    expect(user.panel).to_contain_text("from w1 to 1 site")

    place = user.site("hub").get_attribute("transform")
    user.page.locator("#drawing").focus()
    for key in ("+", "ArrowLeft"):
        keys.press(key)
        expect(user.site("hub")).not_to_have_attribute("transform", place)
        keys.press("0")
        expect(user.site("hub")).to_have_attribute("transform", place)


def test_the_wheel_zooms_about_the_pointer_and_a_drag_pans(user):
    def place(site):
        box = user.site(site).locator(".dot").bounding_box()
        return complex(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

    mouse, hub, apart = user.page.mouse, place("hub"), abs(place("hub") - place("w1"))
    mouse.move(hub.real, hub.imag)
    mouse.wheel(0, -300)
    wait_for(lambda: abs(place("hub") - place("w1")) > 1.5 * apart)
    assert abs(place("hub") - hub) < 2
    mouse.down()
    mouse.move(hub.real + 60, hub.imag + 20, steps=3)
    mouse.up()
    wait_for(lambda: abs(place("hub") - hub - (60 + 20j)) < 2)
    assert "site=" not in user.page.url
