"""Several hosts in a site, and receivers that relay."""

import os
import re

import pytest
from playwright.sync_api import expect

from quickcast_app.client import TokenRequest, TransferRequest
from tests.harness.live import live_network
from tests.page import driver
from tests.page.driver import arcs_of
from tests.page.ring import ENDLESS, TOKEN

# The way from hub to far is through near, and slower from there on.
TOPOLOGY = """
sites:
  hub: {hosts: {store1: {}, store2: {uplink: 1M}}}
  near: {}
  far: {hosts: {far1: {}, far2: {}, far3: {}}}
links:
  - {source: hub, target: near, capacity: 2M}
  - {source: near, target: far, capacity: 500k}
"""


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    (folder / "hosts.yaml").write_text(TOPOLOGY)
    with live_network(folder, folder / "hosts.yaml", "--scheme=quickcast-relay", token=TOKEN) as network:
        yield network


def test_the_form_takes_a_host_to_send_and_sites_or_hosts_to_receive(user, network):
    user.choose_generated("hub", ["far"], "1 TB")
    expect(user.panel.get_by_role("alert")).to_have_text("Hub has several hosts; choose which one sends.")
    user.field("From").select_option("store1")
    user.enter("To", "FAR2, hub")
    user.sees_receivers("far (3 hosts)", "hub (1 host)")
    user.site("far").click()
    user.enter("To", "far2")
    user.sees_receivers("hub (1 host)", "far2")
    user.press("Remove far2")
    expect(user.plan).to_contain_text("within the site")
    user.enter("To", "far1")
    user.site("far").click()
    user.sees_receivers("hub (1 host)", "far (3 hosts)")

    user.send()
    expect(user.panel.locator("header")).to_contain_text("from store1 in hub to 4 hosts")
    for row in ("store2 in hub", "far1 in far", "far2 in far", "far3 in far"):
        expect(user.panel.locator("td.name").filter(has_text=row)).to_be_visible()
    expect(user.site("hub")).to_contain_class("source receiver")
    user.panel.get_by_role("link", name="far2").click()
    expect(user.panel.locator(".groups")).to_contain_text("far1far2far3")


def test_a_token_for_some_hosts_is_offered_only_those(browser, network):
    token = network.client.create_token(TokenRequest("team", sites=["store2", "far"])).token
    with driver.visit(browser, network.url, token) as user:
        user.choose_generated("hub", [], "1 kB")
        expect(user.field("From")).to_have_value("store2")
        user.press("All")
        user.sees_receivers("far1", "far2", "far3")
        user.site("hub").click()
        expect(user.panel.get_by_role("alert")).to_have_text("Your token may not use store1.")


def test_each_host_has_its_own_limits(user, network):
    def downlinks():
        return [host.downlink for host in network.client.topology().names["far"].hosts]

    user.page.get_by_label("Find a site").fill("FAR2")
    user.page.keyboard.press("Enter")
    expect(user.panel.locator("header")).to_contain_text("3 of 3 agents connected")
    user.enter("Downlink of far2", "300k")
    expect(user.field("Downlink of far")).to_have_attribute("placeholder", "they differ")
    assert downlinks() == [None, 3e5, None]
    user.enter("Downlink of far", "1M")
    expect(user.field("Downlink of far1")).to_have_value("1 Mbit/s")
    assert downlinks() == [1e6] * 3
    user.enter("Downlink of far", "")
    expect(user.field("Downlink of far1")).to_have_value("")


def test_it_shows_who_feeds_whom(user, network):
    transfer = network.client.submit(TransferRequest("store1", ["near", "far"], size=ENDLESS))
    user.show(transfer=transfer.id)
    expect(user.panel.get_by_role("rowheader")).to_contain_text(["from store1", "from near"])
    expect(user.site("near").locator(".relay")).to_be_visible()
    expect(user.page.locator("#legend")).to_contain_text("relay")
    assert user.arcs() == arcs_of(network.client.transfer(transfer.id))
    user.site("near").hover()
    expect(user.page.locator(".tip")).to_contain_text("Fed by store1Feeds far1, far2 and far3")


def test_any_holder_may_send(user, network):
    data = os.urandom(20_000)
    for host in ("store1", "far1"):
        (network.roots[host] / "held").write_bytes(data)
        os.utime(network.roots[host] / "held", (5, 5))
    user.choose("hub", [])
    user.field("From").select_option("store1")
    user.enter("To", "far2")
    user.field("Path").fill("held")
    user.field("Rate limit").fill("1k")
    user.open("Sending less")
    user.field("Let any holder send it").check()
    user.send()
    expect(user.panel.get_by_role("rowheader").filter(has_text="from far1")).to_contain_text(
        "within the site"
    )
    expect(user.panel.locator(".facts")).to_contain_text("from any holder")


def test_a_host_in_trouble_is_told_from_its_neighbours(user, network):
    """It comes last, as it leaves agents stopped."""
    (network.roots["store1"] / "big").write_bytes(os.urandom(2_000_000))
    (network.roots["far3"] / "big/in-the-way").mkdir(parents=True)
    user.show(transfer=network.client.submit(TransferRequest("store1", ["far"], "big", max_rate=1e5)).id)
    expect(user.panel).to_contain_text("It has failed at far3. The rest go on.")
    expect(user.site("far").locator("[data-mark=failed]")).to_be_visible()
    expect(user.site("far").locator(".progress")).to_be_attached()

    network.stop_agent("store1")
    expect(user.panel.locator(".message.warn")).to_contain_text(
        [re.compile(r"no host in reach holds .* of the 2 MB")]
    )
    user.show()
    expect(user.panel.get_by_role("listitem")).to_have_text(["no agentstore1 in hub"])
    expect(user.map.locator('text[data-site="hub"]')).to_have_text("hub (1/2)")
    expect(user.page.locator(".vitals")).to_contain_text("5/6 agents")
