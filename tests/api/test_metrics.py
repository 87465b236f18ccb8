import re
import shutil
import subprocess
from urllib.request import urlopen

import pytest
from prometheus_client.parser import text_string_to_metric_families

from quickcast_app.client import LinkChange, TransferRequest
from quickcast_app.network.topology import Link, Topology
from tests.harness.switch import ofp
from tests.support import PROJECT, documented

ODD = 'say "hi" \\ {é}'
LINE = Topology.build("line", [Link("a", "b", 8e6, 4e6), Link("b", ODD, 8e6)])
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Prometheus")


def scrape(api):
    with urlopen(f"{api.url}/metrics") as reply:
        assert reply.headers["Content-Type"] == "text/plain; version=0.0.4; charset=utf-8"
        return reply.read().decode()


def samples(api):
    """By the name without its prefix, and the labels' values."""
    return {
        (sample.name.removeprefix("quickcast_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(scrape(api))
        for sample in family.samples
    }


@pytest.fixture
def api(serve):
    """One transfer has taken about 2.5 s, one is cancelled, one runs and one waits for an absent agent."""
    served = serve(LINE, max_groups=16, audit_interval=1)
    world = served.world
    world.cables["a", "b"].loss = 0.02
    done = world.submit("a", "b", size=1_100_000, max_rate=4e6)
    world.forge(done.streams[0], "b", 3)
    served.client.topology()  # so that the counters are read each second
    world.finish(done)
    served.client.cancel(world.submit("a", "b").id)
    world.submit("a", "b", max_rate=1e5)
    world.kill_agent(ODD)
    served.client.submit(TransferRequest("a", [ODD], size=1000))
    served.client.change_link(LinkChange("b", ODD, share=0.5, drained=True))
    return served


def test_the_figures(api):
    done, *_ = transfers = api.world.transfers()
    assert done.sent > done.size + done.repaired > done.size
    expected = {
        **{("transfers", state): 1 for state in ("pending", "running", "done", "cancelled")},
        ("transfers", "failed"): 0,
        ("transfers_ended_total", "done"): 1,
        ("transfers_ended_total", "failed"): 0,
        ("transfer_completion_seconds_bucket", "1.0"): 0,
        ("transfer_completion_seconds_bucket", "3.0"): 1,
        ("transfer_completion_seconds_sum",): done.finished - done.submitted,
        ("streams",): 1,
        ("sent_bytes_total",): sum(transfer.sent for transfer in transfers),
        ("repaired_bytes_total",): done.repaired,
        ("planning_seconds_count",): 3,
        ("switch_connected", ODD): 1,
        ("agent_connected", ODD): 0,
        ("agent_awaited", ODD): 1,
        ("agent_dropped_datagrams_total", "forged", "b"): 3,
        ("group_entries", "a"): 1,
        ("group_entries_limit", "a"): 16,
        ("link_capacity_bytes_per_second", "a", "b"): 1e6,
        ("link_capacity_bytes_per_second", "b", "a"): 5e5,
        ("link_use_bytes_per_second", "a", "b"): pytest.approx(5e5, rel=0.02),
        ("link_share_ratio", ODD, "b"): 0.5,
        ("link_drained", "b", ODD): 1,
    }
    found = samples(api)
    assert {key: found.get(key) for key in expected} == expected
    assert found["slot_seconds_count",] > 0

    api.world.switches["b"].add_group(transfers[2].streams[0].group_id, ofp.OFPGT_ALL, [9])
    api.world.wait(2 * api.world.settings.audit_interval)
    api.world.set_link("a", "b", False)
    found = samples(api)
    assert [found[key] for key in [("switch_repairs_total",), ("replans_total",), ("link_up", "b", "a")]] == [
        1,
        1,
        0,
    ]


def test_more_transfers_make_no_more_series(api):
    before = samples(api).keys()
    transfers = [api.world.submit("b", "a") for _ in range(5)]
    assert samples(api).keys() == before
    assert not any(transfer.id in scrape(api) for transfer in transfers)


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


@needs_promtool
def test_promtool_accepts_the_metrics_and_the_documented_files(api, tmp_path):
    promtool("check", "metrics", text=scrape(api))
    checks = [["config", "--syntax-only"], ["rules"]]
    for check, text in zip(checks, documented("monitoring.md", language="yaml"), strict=True):
        (tmp_path / "file.yml").write_text(text)
        promtool("check", *check, tmp_path / "file.yml")


def test_the_manual_names_exactly_the_metrics_that_there_are(api):
    manual = (PROJECT / "docs/monitoring.md").read_text()
    assert set(re.findall(r"quickcast_\w+", manual)) == set(
        re.findall(r"# TYPE (quickcast_\w+)", scrape(api))
    )
