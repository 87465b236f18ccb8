import subprocess
import sys

import pytest

from quickcast_app.client import (
    Client,
    InputError,
    QuickCastError,
    TransferFailed,
    TransferRequest,
    Unauthorized,
)

TOKEN = "a-token-that-is-long-enough"
REQUEST = TransferRequest("dc1", ["dc5", "dc9"], size="10MB")


def test_wait_returns_only_a_transfer_that_is_done(api):
    client, world = api.client, api.world
    world.hosts["dc1"].disk.write("file", b"data" * 10_000)
    world.hosts["dc5"].disk.full = True
    done, cancelled = (
        client.submit(TransferRequest("dc1", ["dc5", "dc9"], size="50kB")),
        client.submit(REQUEST),
    )
    failed = client.submit(TransferRequest("dc1", ["dc5", "dc9"], path="file"))
    with pytest.raises(TimeoutError, match="still running"):
        client.wait(done.id, timeout=0)
    world.finish(world.find(done.id))
    assert client.wait(done.id, timeout=0).state == api.run_json("wait", done.id)["state"] == "done"

    world.finish(world.find(failed.id))
    with pytest.raises(TransferFailed, match="No space left") as failure:
        client.wait(failed.id)
    assert [receiver.state for receiver in failure.value.transfer.receivers] == ["failed", "done"]

    client.cancel(cancelled.id)
    with pytest.raises(QuickCastError, match="cancelled"):
        api.run("wait", cancelled.id)


def test_a_key_makes_a_repeat_safe(api):
    first, repeat, other = (api.client.submit(REQUEST, key).id for key in ("nightly", "nightly", None))
    assert first == repeat != other
    with pytest.raises(InputError, match="printable ASCII"):
        api.client.submit(REQUEST, "two\r\nlines")


@pytest.mark.parametrize("transfer_id", ["", "absent", "a/pause", "a b?c#d", "a\nb"])
def test_an_id_cannot_lead_to_another_route(api, transfer_id):
    with pytest.raises(InputError, match="there is no transfer"):
        api.client.transfer(transfer_id)


def test_the_token_comes_from_an_argument_a_variable_or_a_file(serve, monkeypatch, tmp_path):
    url = serve(token=TOKEN).url
    monkeypatch.delenv("QUICKCAST_TOKEN", raising=False)
    monkeypatch.setenv("QUICKCAST_TOKEN_FILE", str(tmp_path / "token"))
    with pytest.raises(InputError, match="cannot read QUICKCAST_TOKEN_FILE"):
        Client(url)
    (tmp_path / "token").write_text(f"{TOKEN}\r\n")
    assert Client(url).health().status == "ok"
    monkeypatch.setenv("QUICKCAST_TOKEN", "another")
    with pytest.raises(Unauthorized, match="the token is wrong"):
        Client(url).health()
    assert Client(url, token=TOKEN).health().status == "ok"


def test_the_commands_that_talk_to_a_controller_import_nothing_heavy():
    commands = ["send", "status", "wait", "cancel", "pause", "resume", "priority", "groups", "link", "site"]
    imports = "".join(f"import quickcast_app.cli.{name}; " for name in commands)
    script = f"import sys; {imports}print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "quickcast_app.client" in loaded.split()
    assert not {"numpy", "networkx", "numba", "matplotlib", "webob", "os_ken"} & set(loaded.split())
