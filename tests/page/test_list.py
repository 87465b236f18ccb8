"""The list of transfers, on a wide screen and a narrow one."""

import re

from playwright.sync_api import expect

from quickcast_app.api.schemas import TransferRequest
from tests.page.ring import ACCENTED, ENDLESS, LONG
from tests.support import wait_for

_IS_WHOLE = """element => [element, ...element.querySelectorAll('*')]
  .every(each => each.scrollWidth <= each.clientWidth + 1 || !each.clientWidth)"""
_ARE_UNCOVERED = """dots => dots.length == 12 && dots.map(dot => dot.getBoundingClientRect())
  .every(box => document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2)?.closest('#scene'))"""


def test_the_filter_finds_what_the_rows_show_among_120_transfers(user, network):
    client = network.client
    client.cancel(client.submit(TransferRequest("e1", [ACCENTED], size=ENDLESS)).id)
    for number in range(119):
        client.submit(TransferRequest("w10" if number else "w1", ["hub"], f"missing-{number}"))
    expect(user.rows.first).to_contain_text("missing-118")
    assert user.rows.count() == 50
    search = user.list.get_by_role("searchbox")
    assert search.bounding_box()["width"] > 250

    def finds(text, *shown):
        search.fill(text)
        expect(user.list.locator(".rows")).to_have_attribute("aria-busy", "false")
        expect(user.rows.locator("b")).to_have_text(list(shown))

    for text in ("cancelled", "generated", "1 TB", "reykjavik"):
        finds(text, "generated data")
    finds("w1", "missing-0")
    when = user.rows.locator("time").inner_text()
    day, minute = re.fullmatch(r"(\d+ [A-Z]\w\w) (\d\d:\d\d)", when).groups()
    finds(f"w1 {day}", "missing-0")
    finds(f"{day} {minute} w1", "missing-0")
    finds(f"w1 {day} 2001")
    expect(user.list).to_contain_text("No transfer matches")
    search.fill("")
    user.list.get_by_role("button", name="Cancelled").click()
    expect(user.rows).to_have_count(1)


def test_the_page_number_is_that_of_the_rows(user, network):
    for number in range(110):
        network.client.submit(TransferRequest("hub", ["w1"], f"paged-{number}"))
    expect(user.rows.first).to_contain_text("paged-109")
    held = []
    user.page.route(re.compile("overview.*before"), lambda route: held.append(route))
    user.click_twice(
        "Older", between=lambda: expect(user.list.locator(".rows[aria-busy=true]")).to_be_visible()
    )
    expect(user.list.locator("footer")).to_contain_text("Page 1")
    user.page.unroute_all()
    expect(user.rows.first).to_contain_text("paged-59")
    expect(user.list.locator("footer")).to_contain_text("Page 2")
    user.press("Older")
    expect(user.rows.first).to_contain_text("paged-9")
    expect(user.list.locator("footer")).to_contain_text("Page 3")


def test_long_names_that_differ_at_the_end_are_told_apart(user, network):
    paths = [f"{'a-folder-with-a-long-name/' * 4}part-{number}.tar" for number in (2, 1)]
    for path in paths[::-1]:
        transfer = network.client.submit(TransferRequest("hub", LONG, path))
    user.show(transfer=transfer.id)
    for width in (1280, 390):
        user.page.set_viewport_size({"width": width, "height": 800})
        expect(user.panel.get_by_role("heading", level=2)).to_have_text(paths[0])
        expect(user.rows.locator("b")).to_contain_text(paths)
        expect(user.panel.locator("td.name")).to_have_text(LONG)
        for part in (user.rows.first, user.panel.locator("header"), user.panel.locator(".receivers")):
            assert part.evaluate(_IS_WHOLE)
    user.page.set_viewport_size({"width": 1280, "height": 800})
    for name in LONG:
        expect(user.map.locator(f'text[data-site="{name}"]')).to_have_text(re.compile(f"….*{name[-6:]}$"))


def test_everything_is_in_view_at_390_pixels(user, network):
    for number in range(12):
        last = network.client.submit(TransferRequest("hub", ["w1", "e1"], size=ENDLESS + number))
    user.page.set_viewport_size({"width": 390, "height": 700})
    expect(user.rows.first).to_have_attribute("href", f"#transfer={last.id}")
    user.rows.nth(11).click()
    user.sees_state("running")
    expect(user.panel.locator(".chart")).to_be_attached()
    expect(user.panel.locator("header")).to_be_in_viewport(ratio=1)
    assert user.page.evaluate("document.documentElement.scrollWidth") == 390

    user.page.evaluate("scrollTo(0, 0)")
    user.press("Show all")
    wait_for(lambda: user.map.locator(".site .dot").evaluate_all(_ARE_UNCOVERED))

    user.rows.nth(11).scroll_into_view_if_needed()
    user.page.context.set_offline(True)
    expect(user.notice.locator("p")).to_be_in_viewport(ratio=1)
    user.press("Pause")
    expect(user.outcome.get_by_role("alert")).to_be_in_viewport(ratio=1)
