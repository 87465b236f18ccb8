"""What the map and the panels show of transfers and faults."""

import os
import re

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import TransferRequest
from tests.harness.live import live_network
from tests.page import driver
from tests.page.driver import arcs_of
from tests.page.ring import ENDLESS, IMAGE, ODD


def test_stripes_have_their_own_colours_and_their_rates_add_up(browser, tmp_path):
    with live_network(tmp_path, "gscale", "--scheme=quickcast-plus", "--link-rate=1M") as network:
        transfer = network.client.submit(TransferRequest("dc1", ["dc12"], size=ENDLESS))
        with driver.visit(browser, f"{network.url}/#transfer={transfer.id}") as user:
            expect(user.panel.locator(".chart")).to_contain_text(
                re.compile(r"allotted 1.94 Mbit/s.*delivered 1\.\d+ Mbit/s")  # more than either tree carries
            )
            assert len(user.colours()) == 2
            assert user.arcs() == arcs_of(network.client.transfer(transfer.id))
            user.panel.locator(".tree-key").first.hover()
            expect(user.map.locator(".tree.dim")).to_have_count(1)


def test_the_chart_starts_from_the_beginning_of_a_transfer_that_it_did_not_watch(user, network):
    client = network.client
    transfer = client.wait(client.submit(TransferRequest("hub", ["w2"], size="400kB")).id)
    user.show(transfer=transfer.id)
    chart = user.panel.locator(".chart")
    clock = user.page.evaluate("time => new Date(time * 1000).toTimeString().slice(0, 5)", transfer.submitted)
    expect(chart.locator(".x span").first).to_contain_text(clock)
    expect(chart.locator(".y span").first).to_have_text(re.compile("[23] Mbit/s"))
    (stream,) = client.rates(transfer.id).streams
    span = max(stream.samples[-1].end, transfer.finished - transfer.submitted)
    for line in ("allotted", "delivered"):
        box = chart.locator(f"path.{line}").evaluate("path => (({x, width}) => ({x, width}))(path.getBBox())")
        assert box["x"] == pytest.approx(100 * stream.samples[0].start / span, abs=0.1)
        assert box["x"] + box["width"] == pytest.approx(100 * stream.samples[-1].end / span, abs=0.1)


def test_names_stay_text(user, network):
    path = "<script>alert(1)</script><b>missing"
    failed = network.client.submit(TransferRequest(IMAGE, [ODD], path))
    running = network.client.submit(TransferRequest(IMAGE, [ODD], size=ENDLESS))

    def sees(where, text):
        expect(where).to_contain_text(text)
        assert user.page.locator("main :is(img, script)").count() == 0

    user.show(transfer=failed.id)
    sees(user.panel.get_by_role("heading"), path)
    sees(user.panel.locator(".message"), path)
    expect(user.panel.locator(".facts")).not_to_contain_text("Size")  # which will never be known
    sees(user.list, f"{IMAGE} → 1 site")
    sees(user.map, ODD)
    user.press("Send again")
    expect(user.field("Path")).to_have_value(path)
    sees(user.panel.locator(".picker"), ODD)
    user.page.get_by_label("Find a site").fill("<img")
    sees(user.page.get_by_role("listbox"), IMAGE)
    user.page.keyboard.press("Escape")
    user.site(IMAGE).hover()
    sees(user.page.locator(".tip"), IMAGE)
    user.show(site="<img src=x>")
    sees(user.panel, "There is no such site")
    user.site(ODD).click()
    sees(user.panel.locator(".groups"), f"{IMAGE}host")
    sees(user.panel.locator(".groups"), running.id)


def test_the_theme_follows_the_system_until_it_is_chosen(user):
    body = user.page.locator("body")
    expect(body).to_have_css("background-color", "rgb(255, 255, 255)")
    user.page.emulate_media(color_scheme="dark")
    expect(body).not_to_have_css("background-color", "rgb(255, 255, 255)")
    user.press("Light theme")
    user.page.reload()
    expect(user.site("hub")).to_be_visible()
    expect(body).to_have_css("background-color", "rgb(255, 255, 255)")


def test_find_says_when_there_is_no_such_site(user):
    user.page.get_by_label("Find a site").fill("nowhere")
    user.page.keyboard.press("Enter")
    expect(user.page.locator(".find")).to_contain_text("No site is called “nowhere”")


def test_a_receiver_that_fails_while_the_rest_run_stands_out(user, network):
    (network.roots["hub"] / "big").write_bytes(os.urandom(1_000_000))
    (network.roots["e2"] / "big/in-the-way").mkdir(parents=True)
    transfer = network.client.submit(TransferRequest("hub", ["w2", "e2"], "big", max_rate=2e4))
    expect(user.rows.first).to_contain_text("running, 1 of 2 failed")
    expect(user.rows.first).to_contain_class("bad")
    user.rows.first.click()
    expect(user.panel).to_contain_text("It has failed at e2. The rest go on.")
    expect(user.site("e2").locator("[data-mark=failed]")).to_be_visible()
    expect(user.arc("w1", "w2")).to_be_attached()
    assert user.arcs() == [("hub", "w1"), ("w1", "w2")]

    user.panel.locator(".tree-key").filter(has_text="closed").hover()
    expect(user.map.locator(".tree.closed")).to_have_count(1)
    user.page.mouse.move(0, 0)
    network.client.cancel(transfer.id)
    user.sees_state("cancelled")
    expect(user.map.locator(".tree:not(.closed)")).to_have_count(0)


@pytest.mark.own_network
def test_each_kind_of_fault_has_its_own_mark(user, network):
    def marks(where):
        return where.locator("[data-mark]").evaluate_all("all => all.map(each => each.dataset.mark)")

    network.set_link("e1", "e2", up=False)
    network.stop_agent("w2")
    expect(user.panel.get_by_role("listitem")).to_have_text(["downe1 – e2", "no agentw2"])  # noqa: RUF001
    assert marks(user.map) == ["down"]
    expect(user.site("w2").locator(".halo")).to_be_visible()

    network.add_unknown_switch(0xBAD)
    network.stop_switch("w10")
    expect(user.page.locator(".vitals")).to_contain_text(re.compile("1 wiring mismatch.*11/12 switches"))
    expect(user.panel.get_by_role("listitem").first).to_contain_text(re.compile("wiring.*0xbad"))
    assert marks(user.site("w10")) == ["unplugged"]
    expect(user.page.locator("#legend")).to_contain_text("no agentswitch not connectedlink down")


def test_wiring_mismatches_and_delays_are_on_the_map(user):
    """Model switches do no discovery, so its findings are added to the reply. tests/control makes real ones."""
    findings = {"a stray cable": ["w1", "e1"], "another port": ["hub", "w1"], "another address": ["e2"]}

    def add_findings(route):
        network = route.fetch().json()
        network |= {"mismatches": list(findings), "mismatch_sites": list(findings.values())}
        route.fulfill(json=network | {"links": [link | {"delay": 0.045} for link in network["links"]]})

    user.page.route("**/v1/topology", add_findings)
    expect(user.map.locator("[data-mark=wiring]")).to_have_count(3)
    expect(user.map.locator(".stray")).to_have_count(1)
    for mark, text in {'[data-link*="e1"]': "A stray cable.", '[data-link*="hub"]': "Another port."}.items():
        user.map.locator(f"[data-mark=wiring]{mark}").click()
        expect(user.panel.locator(".message.warn")).to_contain_text([text])
    expect(user.panel.locator(".facts")).to_contain_text("Delay, one way45 ms")
    user.site("e2").locator("[data-mark=wiring]").hover()
    expect(user.page.locator(".tip")).to_contain_text("Another address.")
    user.page.unroute_all(behavior="ignoreErrors")


def test_many_warnings_leave_the_receivers_in_view(user, network):
    transfer = network.client.submit(TransferRequest("hub", ["e1"], size=ENDLESS))

    def add_warnings(route):
        route.fulfill(json=route.fetch().json() | {"warnings": [f"warning {it}" for it in range(30)]})

    user.page.route(f"**/v1/transfers/{transfer.id}", add_warnings)
    user.show(transfer=transfer.id)
    expect(user.panel.get_by_text("warning 0")).to_be_in_viewport()
    expect(user.panel.get_by_role("progressbar")).to_be_in_viewport()
    user.panel.get_by_text("29 more warnings").click()
    expect(user.panel.get_by_text("warning 29")).to_be_visible()
    user.page.unroute_all(behavior="ignoreErrors")
