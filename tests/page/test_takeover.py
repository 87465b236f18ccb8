"""The page on two real controllers that share a PostgreSQL database."""

import contextlib
import os
import signal
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from quickcast_app.client import Client
from tests.page import driver
from tests.page.ring import TOKEN
from tests.service.test_controller import serve_line
from tests.service.test_pair import health_of
from tests.support import free_ports, running, wait_for


@pytest.fixture
def pair(postgres_url, tmp_path):
    """The active one, and the standby."""
    controllers = []
    with contextlib.ExitStack() as stack:
        for name in "ab":
            ports = free_ports(3)
            line = [*serve_line("ryu", *ports), f"--database={postgres_url}"]
            environment = os.environ | {"QUICKCAST_TOKEN": TOKEN}
            process = stack.enter_context(running(line, tmp_path / f"{name}.log", env=environment))
            client = Client(url := f"http://127.0.0.1:{ports[0]}", token=TOKEN)
            controllers.append(SimpleNamespace(process=process, client=client, url=url))
        wait_for(
            lambda: all((health := health_of(it.client)) and health.has_standby for it in controllers), 200
        )
        yield sorted(controllers, key=lambda it: it.client.health().role)


def test_the_page_goes_on_with_whichever_controller_answers(browser, pair):
    first, second = pair
    with driver.visit(browser, first.url, TOKEN, partner=second.url) as user:
        header = user.page.locator("#header")
        expect(header).to_contain_text("standby ready")
        user.choose_generated("dc1", ["dc2"], "1 GB")
        first.process.send_signal(signal.SIGSTOP)
        try:
            sent = user.send()
            user.press("Pause")
            user.sees_state("paused")
            expect(header).to_contain_text(f"no standbythrough {second.url.removeprefix('http://')}")
        finally:
            first.process.send_signal(signal.SIGCONT)
        expect(header).to_contain_text("standby ready")

        second.process.kill()
        expect(header).to_contain_text("no standby")
        expect(header).not_to_contain_text("through")
        user.sees_state("paused")
        expect(user.notice).to_be_empty()
        expect(user.outcome).to_be_empty()
    assert [transfer.id for transfer in first.client.transfers()] == [sent]
