"""The form sends what a person meant, or stops and says why."""

import re

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import ACTIVE, TransferRequest
from tests.page.ring import ACCENTED, ENDLESS, WITH_COMMA


def receivers_of(network, sent):
    return [receiver.site for receiver in network.client.transfer(sent).receivers]


def test_every_key_of_a_request_has_its_place(user):
    fields = user.page.evaluate("import('./assets/fields.js').then(({FIELDS}) => Object.keys(FIELDS))")
    assert {*fields, "receivers", "verify", "dry_run"} == set(TransferRequest.__struct_fields__)


def test_receivers_are_understood_however_they_are_typed(user, network):
    user.choose_generated("hub", [], "1 kB")
    for typed in ("W1", "reykjavik", "e1,e2", "washington, dc", "e2 w1"):
        user.enter("To", typed)
    user.sees_receivers("w1", ACCENTED, "e1", "e2", WITH_COMMA)
    user.field("To").fill("w2")  # and no Enter
    assert receivers_of(network, user.send()) == ["w1", ACCENTED, "e1", "e2", WITH_COMMA, "w2"]


def test_send_stops_for_what_names_no_receiver(user):
    asked = user.changes()
    user.choose_generated("hub", ["w1"], "1 kB")
    for typed, why in {
        "e1, nowhere": "No site is called “nowhere”",
        "reyk": f"do you mean {ACCENTED}?",
        "HUB": "“hub” is the source",
    }.items():
        user.field("To").fill(typed)
        user.press("Send")
        expect(user.panel.get_by_role("alert")).to_contain_text(why)
        expect(user.field("To")).to_be_focused()
    user.sees_receivers("w1", "e1")
    assert asked == []


def test_send_names_what_is_missing_or_wrong_in_plain_words(user):
    asked = user.changes()
    user.press("New transfer")
    user.press("Send")
    problems = user.panel.get_by_role("alert")
    expect(problems).to_have_text(
        ["Choose the site that sends.", "Add a site to send to.", "Name a file or folder."]
    )
    user.choose("hub", ["w1"])
    user.field("Path").fill("absent")
    expect(user.plan).to_contain_text("No such file")
    user.field("Priority").fill("5000")
    user.field("Rate limit").fill("2")
    user.open("Sending less")
    user.field("Reuse bytes from").fill("old\n" * 17)
    user.press("Send")
    expect(problems).to_contain_text(["from 0.001 to 1000", "2 what? Give a unit", "at most 16 paths"])
    expect(user.field("Priority")).to_be_focused()
    for label, text in {"Priority": "", "Reuse bytes from": "", "Rate limit": "0.5 bit/s"}.items():
        user.field(label).fill(text)
    expect(user.plan).to_contain_text("“Rate limit” cannot be '0.5 bit/s'")
    assert asked == []


def test_a_check_that_only_the_controller_makes_is_put_in_plain_words_too(user):
    user.choose_generated("hub", ["w1"], "1 kB")
    wrong = '{"source": "hub", "receivers": ["w1"], "size": 1, "priority": 0}'
    user.page.route("**/v1/transfers", lambda route: route.continue_(post_data=wrong))
    user.press("Send")
    expect(user.outcome).to_contain_text("Could not start the transfer: “Priority” cannot have that value.")


def test_a_second_enter_or_click_does_no_harm(user, network):
    asked = user.changes()
    user.choose_generated("hub", [], "1 TB")
    user.enter("To", "w1")
    user.page.keyboard.press("Enter")
    expect(user.plan).to_contain_text("1 TB in about")
    assert asked == []
    user.button("Send").dblclick()
    user.sees_state("running")
    assert asked == ["POST transfers"]

    user.choose_generated("hub", ["w1"], "1 TB")
    user.click_twice("Send", between=lambda: user.sees_state("running"))
    user.waits_for_an_update()
    assert asked == ["POST transfers"] * 2
    assert len(list(network.client.transfers(state=ACTIVE))) == 2


def test_a_final_slash_saves_into_that_folder(user, network):
    (network.roots["hub"] / "logs").mkdir()
    (network.roots["hub"] / "logs/monday").write_text("rain")
    user.choose("hub", ["w1"])
    user.field("Path").fill("logs/monday")
    user.field("Save as").fill("backup/")
    expect(user.panel).to_contain_text("It is saved as backup/monday")
    network.client.wait(user.send())
    assert (network.roots["w1"] / "backup/monday").read_text() == "rain"


def test_removing_a_chip_by_keyboard_keeps_the_focus_there(user):
    user.choose("hub", ["w1", "w2", "e1"])
    user.button("Remove w2").focus()
    for following in (user.button("Remove e1"), user.field("To")):
        user.page.keyboard.press("Enter")
        expect(following).to_be_focused()
    user.page.keyboard.type("e2, w2\n")
    user.button("Remove w1").dblclick()  # e2 slides under the pointer
    user.site("e1").dblclick()
    user.sees_receivers("e2", "w2", "e1")


def test_sending_again_repeats_every_option(user, network):
    options = {"dest": "copy", "max_rate": 1234567.5, "priority": 0.25, "exclude": ["*.log", "a b"]}
    options |= {"delete": True, "max_delete": 0, "atomic": True, "compress": True, "checksum": True}
    options |= {
        "follow_links": True,
        "basis": ["old"],
        "extra": {"n": 1.5, "code": "7", "on": True, "s": "x=y"},
    }
    options |= {"label": "nightly", "from_any": True}
    first = network.client.submit(TransferRequest("hub", ["w1", "e1"], "absent", **options))
    user.show(transfer=first.id)
    user.press("Send again")
    expect(user.panel.locator("summary")).to_contain_text(
        ["follow links", "delete at most 0", "reuse old", "n=1.5"]
    )
    second = network.client.transfer(user.send())
    assert second.id != first.id
    assert {name: getattr(second, name) for name in options} == options


def test_a_list_of_files_that_the_page_never_saw_is_not_sent_again_without_it(user, network):
    listed = network.client.submit(TransferRequest("hub", ["w1"], "absent", files=["a"]))
    user.show(transfer=listed.id)
    user.sees_state("failed")
    expect(user.panel).to_contain_text("only 1 listed path")
    expect(user.panel.get_by_role("button", name="Send again")).to_have_count(0)


@pytest.mark.own_network
def test_the_plan_follows_the_network(user, network):
    user.choose_generated("hub", ["w1", "e1"], "1 GB")
    expect(user.arc("hub", "w1")).to_be_attached()
    estimate = user.plan.locator(".estimate b")
    expect(estimate).to_have_text(re.compile(r"about 7\d min"))
    network.client.submit(TransferRequest("hub", ["w1", "e1"], size=ENDLESS))
    expect(estimate).to_have_text(re.compile(r"about 2\.\d h"))

    network.set_link("hub", "w1", up=False)
    network.stop_agent("e1")
    expect(user.plan).to_contain_text("e1 would wait for the agent at e1 to connect")
    expect(user.arc("w2", "w1")).to_be_attached()
    expect(user.arc("hub", "w1")).to_have_count(0)
    expect(estimate).to_have_count(0)

    user.press("All")
    user.sees_receivers("All with an agent (10)")
    assert len(everyone := receivers_of(network, user.send())) == 10 and "e1" not in everyone
    expect(user.panel).to_contain_text("left out, as no agent is connected there: e1")
