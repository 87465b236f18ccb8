"""The page on a real controller, with real agents and model switches. tests/lab has it on real switches."""

import csv
import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import ACTIVE, TransferRequest
from tests.harness.live import live_network
from tests.page import driver
from tests.support import wait_for

TOKEN = "the-token-of-this-test"
IMAGE, ODD = "<img src=x onerror=alert(1)>", 'a/b?c="d"&e#\'%41'
# Two arms from the hub, which meet again, so that a transfer to both is split and a tree has a way round.
LINKS = [("hub", "w1"), ("w1", "w2"), ("hub", "e1"), ("e1", "e2"), ("w2", IMAGE), (IMAGE, ODD), (ODD, "e2")]
ENDLESS = 10**12


@pytest.fixture(scope="module")
def browser():
    with driver.browser() as browser:
        yield browser


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    with (folder / "ring.csv").open("w") as file:
        csv.writer(file).writerows([("source", "target", "capacity"), *((*link, "2M") for link in LINKS)])
    with live_network(folder, folder / "ring.csv", token=TOKEN) as network:
        yield network


@pytest.fixture
def user(browser, network):
    with driver.visit(browser, network.url, TOKEN) as user:
        expect(user.site("hub")).to_be_visible()
        yield user
    for transfer in list(network.client.transfers(state=ACTIVE)):
        network.client.cancel(transfer.id)


def show(user, network, **selected):
    user.page.goto(f"{network.url}/#{urlencode(selected)}")


def arcs_of(transfer):
    return sorted(arc for each in transfer.partitions for stream in each.streams for arc in stream.tree)


def test_it_asks_for_the_token_and_keeps_it_for_the_tab(browser, network):
    with driver.visit(browser, network.url) as user:
        prompt = user.page.get_by_role("dialog")
        prompt.get_by_label("Token").fill("not-the-token")
        expect(prompt).not_to_contain_text("wrong")
        user.press("Connect")
        expect(prompt).to_contain_text("That token is wrong")
        prompt.get_by_label("Token").fill(f" {TOKEN} ")
        user.page.keyboard.press("Enter")
        expect(user.list).to_contain_text("No transfers yet")
        user.page.reload()
        expect(user.site("hub")).to_be_visible()
        expect(prompt).to_be_hidden()
        assert TOKEN not in user.page.url + user.page.content() + str(user.page.context.storage_state())


def test_a_plan_is_previewed_then_sent_steered_and_cancelled(user, network):
    user.choose("hub", ["w2", "e2"])
    user.field("What").select_option("Generated data")
    user.field("Size").fill("a lot")
    expect(user.panel.locator(".plan")).to_contain_text("'a lot' is not a size")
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

    user.field("Priority").fill("2.5")
    user.page.keyboard.press("Enter")
    expect(user.list).to_contain_text("priority 2.5")
    for button, state in (("Pause", "paused"), ("Resume", "running"), ("Cancel", "cancelled")):
        user.press(button)
        user.sees_state(state)
    assert network.client.transfer(sent).state == "cancelled"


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
    show(user, network, transfer=transfer.id)
    chart = user.panel.locator(".chart")
    clock = user.page.evaluate(
        "time => new Date(time * 1000).toLocaleTimeString([], {hourCycle: 'h23'})", transfer.submitted
    )
    expect(chart.locator(".x span").first).to_have_text(clock)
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

    show(user, network, transfer=failed.id)
    sees(user.panel.get_by_role("heading"), path)
    sees(user.panel.locator(".message"), path)
    sees(user.list, f"{IMAGE} → 1 site")
    sees(user.map, ODD)
    user.press("Send again")
    expect(user.field("Path")).to_have_value(path)
    sees(user.panel.locator(".chips"), ODD)
    user.site(IMAGE).hover()
    sees(user.page.locator(".tip"), IMAGE)
    show(user, network, site="<img src=x>")
    sees(user.panel, "There is no such site")
    user.site(ODD).click()
    sees(user.panel.locator(".groups"), f"{IMAGE}host")
    sees(user.panel.locator(".groups"), running.id)


def test_a_mirror_from_dry_run_to_verify(user, network):
    source, copy = (network.roots[site] / "set" for site in ("hub", "w1"))
    for folder in (source, copy):
        folder.mkdir()
    (source / IMAGE).write_text("new")
    (source / "app.log").write_text("growing")
    stale = [copy / f"stale{number:02}" for number in range(60)]
    for path in stale:
        path.touch()
    rows = user.panel.locator(".files tbody tr")

    user.choose("hub", ["w1"])
    user.field("Path").fill("set")
    user.panel.get_by_text("Mirroring").click()
    user.field("Exclude").press_sequentially("# neither n nor / is a shortcut here\n*.log")
    user.field("Delete what the source lacks").check()
    expect(user.panel).to_contain_text("It will delete with no limit")
    user.field("Delete at most").fill("sixty")
    expect(user.panel.locator(".plan")).to_contain_text("max_delete")
    user.field("Delete at most").fill("60")
    user.press("Dry run")
    user.press("60 deleted")
    expect(rows).to_have_count(50)
    user.press("Next")
    expect(user.panel).to_contain_text("51 to 60 of 60")
    user.press("1 added")
    expect(rows).to_have_text([f"set/{IMAGE}3 B"])
    assert sorted(copy.iterdir()) == stale

    user.press("Open in the form")
    sent = network.client.wait(user.send())
    assert (sent.delete, sent.max_delete, sent.exclude) == (True, 60, ["*.log"])
    assert [path.name for path in copy.iterdir()] == [IMAGE]
    expect(user.panel.locator(".facts")).to_contain_text("delete at most 60")

    (copy / IMAGE).write_text("rot")
    user.press("Send again")
    user.press("Verify")
    user.press("1 content")
    expect(rows).to_contain_text([f"set/{IMAGE}: its bytes"])
    expect(user.list).to_contain_text("Verify: set")


def test_a_list_of_files_that_the_page_never_saw_is_not_sent_again_without_it(user, network):
    listed = network.client.submit(TransferRequest("hub", ["w1"], "absent", files=["a"]))
    show(user, network, transfer=listed.id)
    user.sees_state("failed")
    expect(user.panel).to_contain_text("only 1 listed path")
    expect(user.panel.get_by_role("button", name="Send again")).to_have_count(0)


def test_a_link_is_drained_and_given_another_capacity(user, network):
    transfer = network.client.submit(TransferRequest("hub", ["w1"], size=ENDLESS))
    show(user, network, transfer=transfer.id, site="hub", to="w1")
    expect(user.panel.get_by_role("row").first).to_contain_text(
        re.compile(r"hub → w1.*\d [kM]bit/s of 2 Mbit/s")
    )
    user.field("hub → w1").fill("quick")
    user.press("Set capacity")
    expect(user.panel).to_contain_text("'quick' is not a rate")
    user.field("hub → w1").fill("1.5M")
    user.press("Set capacity")
    expect(user.panel.get_by_role("row")).to_contain_text(["of 1.5 Mbit/s", "of 2 Mbit/s"])
    user.press("Back to the file's")
    expect(user.panel.get_by_role("row").first).to_contain_text("of 2 Mbit/s")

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
    for key in "hub\te1\ne2\n\t\t\t\tG\t1TB\n":
        keys.press({"\t": "Tab", "\n": "Enter"}.get(key, key))
    expect(user.panel).to_contain_text("from hub to 2 sites")

    keys.press("Shift+Tab")
    expect(user.list.locator("[aria-current=true]")).to_be_focused()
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


def test_the_theme_follows_the_system_until_it_is_chosen(user):
    body = user.page.locator("body")
    expect(body).to_have_css("background-color", "rgb(255, 255, 255)")
    user.page.emulate_media(color_scheme="dark")
    expect(body).not_to_have_css("background-color", "rgb(255, 255, 255)")
    user.press("Light theme")
    user.page.reload()
    expect(user.site("hub")).to_be_visible()
    expect(body).to_have_css("background-color", "rgb(255, 255, 255)")


def test_the_page_does_not_grow_with_the_number_of_transfers(user, network):
    for number in range(60):
        network.client.submit(TransferRequest("hub", ["w1"], f"missing-{number}"))
    expect(user.list.get_by_role("link").first).to_contain_text("missing-59")
    assert user.list.get_by_role("link").count() == 50
    user.press("Older")
    expect(user.list.get_by_role("link").first).to_contain_text("missing-9")
    user.list.get_by_role("searchbox").fill("missing-5")
    expect(user.list.get_by_role("link")).to_have_count(11)
    user.list.get_by_role("button", name="Active").click()
    expect(user.list).to_contain_text("No transfer matches")


def test_faults_stand_out_and_so_does_a_controller_out_of_reach(user, network):
    """The last test, since the faults stay."""
    network.set_link("e1", "e2", up=False)
    network.stop_agent("w2")
    expect(user.panel.get_by_role("listitem")).to_have_text(["downe1 – e2", "no agentw2"])  # noqa: RUF001
    expect(user.map.locator(".link.down")).to_have_count(1)
    expect(user.site("w2").locator(".halo")).to_be_visible()

    network.add_unknown_switch(0xBAD)
    network.stop_switch("w1")
    expect(user.page.locator(".vitals")).to_contain_text(re.compile("1 wiring mismatch.*6/7 switches"))
    expect(user.panel.get_by_role("listitem").first).to_contain_text(re.compile("wiring.*(bad|2989)"))
    expect(user.site("w1")).to_contain_class("bad")

    notice = user.page.locator("#notice")
    user.page.context.set_offline(True)
    expect(notice).to_contain_text("The controller is unreachable. What you see is from")
    expect(user.site("hub")).to_be_visible()
    user.page.context.set_offline(False)
    expect(notice).to_be_empty()
