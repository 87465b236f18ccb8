"""Names and reasons reach the terminal as text: neither markup nor escape sequences are obeyed."""

import os
import sys

import pytest

from quickcast_app import messages as m
from quickcast_app.cli.main import main
from quickcast_app.client import Client, InputError, TransferRequest
from quickcast_app.network.topology import Link, Topology

A, B = "[bold]a[/]", ":smile: [/red] {0}"
NAME, SHOWN = "[red]x\x1b]0;title\x07\x9b2J\r\u202e", r"[red]x\x1b]0;title\x07\x9b2J\r\u202e"


@pytest.fixture
def api(serve):
    return serve(Topology.build("pair", [Link(A, B, 1e7)]))


@pytest.fixture
def run(api, monkeypatch, capsys):
    """Runs a command as on a terminal, where click strips nothing, and returns all that it printed."""
    monkeypatch.setattr("click.utils.should_strip_ansi", lambda *_: False)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["quickcast", *arguments, f"--url={api.url}"])
        with pytest.raises(SystemExit):
            main()
        text = "".join(capsys.readouterr())
        assert text.replace("\n", "").isprintable(), text
        return text

    return run


def test_names_warnings_and_errors(api, run, monkeypatch):
    disk = api.world.hosts[A].disk
    disk.write(f"{NAME}/file", bytes(range(250)) * 400)
    os.mkfifo(disk.folder / NAME / "pipe")
    transfer = api.client.submit(TransferRequest(A, [B], path=NAME))
    for arguments in [["groups"], ["groups", "--transfer", transfer.id], ["link"], ["site"]]:
        text = run(*arguments)
        assert A in text and B in text
    for arguments in [["status"], ["priority", transfer.id, "2"], ["resume", transfer.id]]:
        assert f"{A}:{SHOWN}" in run(*arguments)

    api.world.say(B, m.Received(transfer.id, f"cannot write {NAME}"))
    assert f"skipped '{SHOWN}/pipe'" in run("status", transfer.id)
    monkeypatch.setattr(Client, "submit", lambda client, *_, **__: client.transfer(transfer.id))
    for arguments in [
        ["status"],
        ["status", transfer.id],
        ["wait", transfer.id],
        ["send", f"{A}:x", "--to", B],
    ]:
        assert f"cannot write {SHOWN}" in run(*arguments)
    run("status", transfer.id, "--json")


def test_a_refusal_that_quotes_a_name(api, run, monkeypatch):
    def ask(site, question):
        raise InputError(f"cannot read {question(0).path.decode()}")

    monkeypatch.setattr(api.world.controller, "ask", ask)
    assert run("send", f"{A}:{NAME}", "--to", B, "--dry-run") == f"Error: cannot read {SHOWN}\n"


def test_wiring_that_contradicts_the_file_shows_in_status_and_the_api(api, run):
    assert run("status") == "No transfers.\n"
    api.world.controller.report_mismatch(NAME)
    assert run("status") == f"No transfers.\nWiring: {SHOWN}\n"
    assert api.run_json("status")["mismatches"] == api.client.topology().mismatches == [NAME]
