"""Debian's Chromium under Playwright, kept off the network but for the page that it is sent to."""

import contextlib
import os
import shutil

from playwright.sync_api import sync_playwright

_QUIET = ["--disable-background-networking", "--disable-sync", "--disable-component-update", "--no-pings"]
_NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=[*_QUIET, _NO_NAMES, "--no-proxy-server"],
            chromium_sandbox=os.geteuid() != 0,
        )
        with contextlib.closing(browser):
            yield browser
