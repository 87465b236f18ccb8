"""Uses the web page as a person does, in a real Chromium."""

import contextlib
import os
import shutil
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from tools.browser import chromium

expect.set_options(timeout=60_000)


def browser():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Debian's chromium")
    return chromium()


@contextlib.contextmanager
def visit(browser, url, token=None):
    """Whatever the test does, the page must raise no error, break no policy and ask no other origin."""
    requests, errors = [], []
    options = {"viewport": {"width": 1280, "height": 800}, "reduced_motion": "reduce"}
    with browser.new_context(**options) as context:
        if token:
            context.add_init_script(f"sessionStorage.setItem('token', {token!r})")
        context.on("request", lambda request: requests.append(request.url))
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.on("console", lambda said: said.type == "error" and errors.append(said.text))
        page.goto(url)
        yield Visitor(page)
    assert [error for error in errors if not str(error).startswith("Failed to load resource")] == []
    assert {urlsplit(request).netloc for request in requests} == {urlsplit(url).netloc}


class Visitor:
    def __init__(self, page):
        self.page = page
        self.map, self.list, self.panel = map(page.locator, ("#scene", "#list", "#panel"))

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def field(self, label):
        choice = self.panel.get_by_role(
            "combobox", name=label, exact=True
        )  # its label's text has the options too
        return self.panel.get_by_label(label, exact=True).or_(choice)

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

    def send(self):
        """Returns the transfer's id."""
        self.press("Send")
        expect(self.panel.locator(".receivers")).to_be_visible()
        return parse_qs(urlsplit(self.page.url).fragment)["transfer"][0]

    def sees_state(self, state):
        expect(self.panel.locator("header .badge")).to_have_text(state)


def _escaped(text):
    return "".join(f"\\{ord(letter):06x}" for letter in text)
