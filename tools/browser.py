"""Debian's Chromium and Firefox under Playwright, kept off the network but for the page that they are sent to."""

import contextlib
import os
import shutil

from playwright.sync_api import sync_playwright

PROGRAMS = {"chromium": "chromium", "firefox": "firefox-esr"}
_QUIET = ["--disable-background-networking", "--disable-sync", "--disable-component-update", "--no-pings"]
_NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
_FIREFOX_PREFERENCES = {
    "network.dns.disabled": True,
    "network.trr.mode": 5,  # nor over HTTPS
    "network.proxy.type": 0,
    "network.connectivity-service.enabled": False,
    "network.captive-portal-service.enabled": False,
    "ui.prefersReducedMotion": 1,  # which Playwright cannot ask of a stock Firefox
}


@contextlib.contextmanager
def launched(name="chromium"):
    program = shutil.which(PROGRAMS[name])
    with sync_playwright() as playwright:
        if name == "firefox":
            browser = playwright.firefox.launch(
                channel="moz-firefox", executable_path=program, firefox_user_prefs=_FIREFOX_PREFERENCES
            )
        else:
            browser = playwright.chromium.launch(
                executable_path=program,
                args=[*_QUIET, _NO_NAMES, "--no-proxy-server"],
                chromium_sandbox=os.geteuid() != 0,
            )
        with contextlib.closing(browser):
            yield browser
