"""The web page in a real Chromium, on the lab that `quickcast demo --keep` leaves."""

import os
import re

from playwright.sync_api import expect

from quickcast_app.api.schemas import TransferRequest
from quickcast_app.client import Client
from tests.lab.driver import Driver
from tests.lab.test_lifecycle import machine, processes_of
from tests.page.driver import browser, visit
from tests.support import quickcast, quickcast_json, wait_for

RECEIVERS = ["dc5", "dc8", "dc12"]


def test_a_transfer_is_sent_rerouted_and_finished_on_the_page(tmp_path):
    before = machine()
    (tmp_path / "small").write_bytes(b"small")
    (tmp_path / "tmp").mkdir()
    try:
        environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
        shown = quickcast("demo", "--keep", "--link-rate=10M", tmp_path / "small", env=environment).stdout
        assert "quickcast lab down" in shown
        url, lab = re.search(r"Watch it at (\S+)", shown)[1], Driver(quickcast_json("lab", "status"))
        processes = processes_of(lab.status["pid"])
        with browser() as chromium, visit(chromium, url) as user:
            expect(user.list.locator(".row.running").first).to_contain_text("generated data")
            expect(user.panel.get_by_role("row").first).to_contain_text(re.compile(r"Mbit/s of 10 Mbit/s"))
            send_and_watch(user, lab, Client(url))
            quickcast("lab", "down")
            expect(user.page.locator("#notice")).to_contain_text("The controller is unreachable")
    finally:
        quickcast("lab", "down")
    assert (processes(), machine(), os.listdir(tmp_path / "tmp")) == ([], before, [])


def send_and_watch(user, lab, client):
    data = lab.make_file("dc1", "<b>report.bin", 3_000_000)
    user.choose("dc1", RECEIVERS)
    user.field("Path").fill("<b>report.bin")
    user.field("Priority").fill("50")
    user.field("Rate limit").fill("4M")
    expect(user.panel.locator(".estimate")).to_contain_text("3 MB in about")
    sent = user.send()
    user.sees_state("running")
    expect(user.panel.get_by_role("row").filter(has_text="dc12")).to_contain_text(
        re.compile(r"bit/s.* s left")
    )

    cut = wait_for(lambda: next((arc for arc in user.arcs() if arc[0] == "dc1"), None))
    lab.set_link(*cut, "down")
    expect(user.map.locator(".link.down")).to_have_count(1)
    expect(user.arc(*cut)).to_have_count(0)
    user.sees_state("done")
    trees = [stream.tree for each in client.transfer(sent).partitions for stream in each.streams]
    assert user.arcs() == sorted(arc for tree in trees for arc in tree)
    assert {end for _, end in user.arcs()} >= set(RECEIVERS)
    expect(user.map.locator(".site.done")).to_have_count(len(RECEIVERS))
    assert all(lab.file(site, "<b>report.bin").read_bytes() == data for site in RECEIVERS)

    held = client.submit(TransferRequest("dc4", ["dc7"], size=10**10))
    user.site("dc4").click()
    group = user.panel.get_by_role("row").filter(has_text=held.id).get_by_role("cell").first.inner_text()
    assert f"group_id={group},type=all" in lab.ofctl("dump-groups", "dc4")
