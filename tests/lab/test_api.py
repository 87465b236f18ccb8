"""The API, its documented examples and the client commands, on real switches."""

import subprocess
import sys

import pytest

from quickcast_app.client import Client, InputError, TransferRequest
from tests.support import documented, quickcast

LAB = ["gscale", "--set=audit_interval=1h"]  # or an audit could mend a group before the test has seen it


def output(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.splitlines()


def test_the_curl_example(lab):
    (script,) = documented("api.md", language="sh")
    duration, *replies, listed = output("bash", "-euo", "pipefail", "-c", script)
    assert float(duration) > 0 and listed.endswith(" done")
    assert replies[:2] + replies[3:] == ["paused", "4", "true", "false"]


def test_the_python_examples(lab):
    waiting, cancelling = (
        output(sys.executable, "-c", code) for code in documented("api.md", language="python")
    )
    assert waiting[1:] == ["dc5 done 1000000", "dc9 done 1000000"]
    assert "bucket(s)" in cancelling[0] and cancelling[-1] == "cancelled by request"


def test_a_group_that_is_edited_by_hand_is_marked(lab):
    transfer = lab.flowing(lab.submit("dc1", ["dc5"], size=10**9))
    (stream,) = transfer["partitions"][0]["streams"]
    assert quickcast("groups", "--transfer", transfer["id"]).stdout.endswith("Every entry is as planned.\n")
    buckets = "bucket=output:1,bucket=output:99"
    lab.ofctl("mod-group", "dc5", f"group_id={stream['group_id']},type=all,{buckets}")
    lines = quickcast("groups", "--transfer", transfer["id"]).stdout.splitlines()
    assert [line.split()[1] for line in lines if line.endswith("DIFFERS")] == ["dc5*"]
    assert f"✗ dc5: group {stream['group_id']} copies to port 99 too" in lines


def test_promtool_accepts_the_metrics_of_a_running_transfer(lab):
    lab.flowing(lab.submit("dc1", ["dc5"], size=10**9))
    metrics = "curl -fsS http://127.0.0.1:8080/metrics"
    assert 'quickcast_group_entries{site="dc5"} 1.0' in output("sh", "-c", metrics)
    assert output("bash", "-o", "pipefail", "-c", f"{metrics} | promtool check metrics") == []


def test_a_dry_run_asks_the_source_for_a_folders_size(lab):
    lab.file("dc1", "dry").mkdir()
    for name, size in [("a", 1000), ("b", 234)]:
        lab.make_file("dc1", f"dry/{name}", size)
    assert Client().plan(TransferRequest("dc1", ["dc5"], "dry")).size == 1234
    assert not lab.entries() and not lab.file("dc5", "dry").exists()
    with pytest.raises(InputError, match="absent"):
        Client().plan(TransferRequest("dc1", ["dc5"], "absent"))
