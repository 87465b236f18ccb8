"""Uses the web page as a person does, in a real browser."""

import contextlib
import os
import re
import shutil
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from playwright.sync_api import expect

from tools.browser import PROGRAMS, launched

expect.set_options(timeout=60_000)


def browser(name="chromium"):
    if not shutil.which(PROGRAMS[name]):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs Debian's {PROGRAMS[name]}")
    return launched(name)


@contextlib.contextmanager
def visit(browser, url, token=None, partner=None, **options):
    """Whatever the test does, the page must raise no error, break no policy and ask no origin but its controllers'."""
    requests, errors = [], []
    options |= {"viewport": {"width": 1280, "height": 800}, "reduced_motion": "reduce"}
    with browser.new_context(**options) as context:
        if token:
            context.add_init_script(f"if (location.host) sessionStorage.setItem('token', {token!r})")
        context.on("request", lambda request: requests.append(request.url))
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda said: said.type == "error" and errors.append(said.text))
        page.goto(url)
        yield Visitor(page)
    errors = [error for error in errors if not str(error).startswith("Failed to load resource")]
    own = {urlsplit(each).netloc for each in (url, partner or url)}
    elsewhere = [request for request in requests if urlsplit(request).netloc not in own]
    assert requests and not errors and not elsewhere, (errors, elsewhere)


class Visitor:
    def __init__(self, page):
        self.page = page
        self.map, self.list, self.panel = map(page.locator, ("#scene", "#list", "#panel"))
        self.notice, self.plan, self.rows = map(page.locator, ("#notice", ".plan", "#list .row"))
        self.outcome = self.panel.locator("footer")

    def show(self, **selected):
        self.page.evaluate("hash => { location.hash = hash }", urlencode(selected))

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def press(self, name):
        self.button(name).click()

    def click_twice(self, name, between):
        """Two clicks on the same spot, too far apart to be a double click. `between` waits for the first's effect."""
        box = self.button(name).bounding_box()
        spot = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        self.page.mouse.click(*spot)
        between()
        self.page.mouse.click(*spot)

    def enter(self, label, text):
        self.field(label).fill(text)
        self.page.keyboard.press("Enter")

    def take_offer(self, where):
        """Of a later deadline."""
        where.get_by_role("button", name=re.compile(r"^Use \d")).click()

    def open(self, section):
        self.panel.locator("summary").filter(has_text=section).click()

    def sees_receivers(self, *names):
        expect(self.panel.locator(".picker .chip")).to_have_text(list(names))

    def changes(self):
        """A list that from now on gets the method and the last part of the path of each request for a change."""
        asked = []

        def note(request):
            name = urlsplit(request.url).path.rpartition("/")[2]
            if request.method != "GET" and name != "plans":
                asked.append(f"{request.method} {name}")

        self.page.on("request", note)
        return asked

    def waits_for_an_update(self):
        with self.page.expect_response(lambda response: "/v1/overview" in response.url):
            pass

    def field(self, label):
        return self.panel.get_by_label(label, exact=True)

    def site(self, name):
        return self.map.locator(f'.site[data-site="{_escaped(name)}"]')

    def arc(self, start, end):
        return self.map.locator(f'.tree [data-from="{_escaped(start)}"][data-to="{_escaped(end)}"]')

    def arcs(self):
        """The links of the trees that are drawn."""
        lines = self.map.locator(".tree path")
        return sorted(
            map(tuple, lines.evaluate_all("all => all.map(({dataset}) => [dataset.from, dataset.to])"))
        )

    def colours(self):
        trees = self.map.locator(".tree")
        return set(trees.evaluate_all("all => all.map(tree => getComputedStyle(tree).stroke)"))

    def choose(self, source, receivers):
        self.press("New transfer")
        expect(self.panel.get_by_role("heading", name="New transfer")).to_be_visible()
        for site in (source, *receivers):
            self.site(site).click()

    def choose_generated(self, source, receivers, size):
        self.choose(source, receivers)
        self.field("What").select_option("Generated data")
        self.field("Size").fill(size)

    def send(self):
        """Returns the transfer's id."""
        self.press("Send")
        return self.shown_transfer()

    def shown_transfer(self):
        expect(self.panel.locator(".receivers")).to_be_visible()
        return parse_qs(urlsplit(self.page.url).fragment)["transfer"][0]

    def sees_state(self, state):
        expect(self.panel.locator("header .badge")).to_have_text(state)


def arcs_of(transfer):
    return sorted(arc for each in transfer.partitions for stream in each.streams for arc in stream.tree)


def _escaped(text):
    return "".join(f"\\{ord(letter):06x}" for letter in text)
