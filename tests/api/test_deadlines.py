"""Deadlines as REST, the client, the commands and the metrics show them."""

import pytest

from quickcast_app.client import DeadlineRefused, TransferChange, TransferRequest
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.text.times import format_local_time, format_time
from tests.api.test_metrics import samples
from tests.support import run_in_process

LINK = Topology.build("link", [Link("a", "b", 1e6)])
TEN_SECONDS = 1_100_000


def when(api, seconds):
    return format_time(api.world.now + seconds)


def test_a_refusal_is_409_with_the_earliest_time(serve):
    api = serve(LINK)
    body = {"source": "a", "receivers": ["b"], "size": TEN_SECONDS}
    refusal = api.ask("POST", "/v1/transfers", body | {"deadline": when(api, 5)}, status=409)
    assert format_time(refusal["earliest"]) in refusal["detail"]
    with pytest.raises(DeadlineRefused) as raised:
        api.client.submit(TransferRequest(**body, deadline=api.world.now + 5))
    assert raised.value.earliest == refusal["earliest"]
    transfer = api.client.submit(TransferRequest(**body, deadline=refusal["earliest"]))
    assert (transfer.deadline, transfer.admitted, transfer.at_risk) == (refusal["earliest"], True, False)
    assert [it.id for it in api.client.transfers(text="deadline promised")] == [transfer.id]
    assert not list(api.client.transfers(text="at risk"))
    path = f"/v1/transfers/{transfer.id}"
    assert api.ask("PATCH", path, {"max_rate": "100k"}, status=409)["earliest"] > api.world.now + 88
    assert "earliest" not in api.ask("PATCH", path, {}, status=422)
    assert api.client.change(transfer.id, TransferChange(deadline=None, max_rate="100k")).max_rate == 1e5


def test_a_repeated_request_is_answered_though_its_deadline_has_passed(serve):
    api = serve(LINK)
    request = TransferRequest("a", ["b"], size=1000, deadline=api.world.now + 2)
    first = api.client.submit(request, "key")
    api.world.wait(3)
    assert (api.client.submit(request, "key").id, api.client.transfer(first.id).deadline_met) == (
        first.id,
        True,
    )


def test_risk_shows_in_the_list_the_command_and_the_metrics(serve):
    api = serve(LINK)
    transfer = api.world.submit("a", "b", size=TEN_SECONDS, deadline=api.world.now + 12)
    api.world.submit("b", "a")
    api.world.change_link("a", "b", capacity=0.5e6)
    (row,) = api.ask("GET", "/v1/overview?text=at+risk")["transfers"]
    assert row["at_risk"] and 18 < row["estimate"] - api.world.now < 25
    assert (
        f"at risk, as what is left no longer fits; expected by {format_local_time(row['estimate'])}"
        in api.run("status", transfer.id)
    )
    assert "at risk" in api.run("status")
    found = samples(api)
    assert found["transfers_at_risk",] == 1
    assert found["deadline_overrun_seconds",] == row["estimate"] - row["deadline"]
    api.world.finish(transfer)
    found = samples(api)
    assert [found["deadlines_total", it] for it in ("admitted", "refused", "met", "missed")] == [1, 0, 0, 1]
    assert (found["transfers_at_risk",], found["deadline_overrun_seconds",]) == (0, 0)


def test_the_commands_echo_the_deadline_in_full(serve):
    api = serve(LINK)
    send = "send", "a", "--to=b", f"--size={TEN_SECONDS}"
    assert "it would be admitted" in api.run(*send, f"--deadline={when(api, 20)}", "--dry-run")
    with pytest.raises(QuickCastError, match="would be refused"):
        api.run(*send, f"--deadline={when(api, 5)}", "--dry-run")
    with pytest.raises(QuickCastError, match=r"the earliest is .*Z, which is .* \(UTC[-+]\d{4}\) here"):
        api.run(*send, f"--deadline={when(api, 5)}")
    sent = run_in_process(*send, f"--deadline={when(api, 20)}", "--detach", f"--url={api.url}")
    assert sent.stderr == f"Deadline {format_local_time(api.world.now + 20)}: promised\n"
    changed = api.run("change", sent.stdout.strip(), f"--deadline={when(api, 40)}", "--max-rate=500k")
    assert changed.endswith(f"Deadline {format_local_time(api.world.now + 40)}: promised\n")
    removed = api.run_json("change", sent.stdout.strip(), "--deadline=none")
    assert (removed["deadline"], removed["max_rate"]) == (None, 5e5)
    with pytest.raises(InputError, match="give --deadline or --max-rate"):
        api.run("change", removed["id"])
