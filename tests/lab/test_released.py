"""What a release left behind, and its agents and client, with today's code. Add each new release here."""

import contextlib
import io
import json
import shlex
import subprocess
import sys
import tarfile

import pytest

from quickcast_app.mininet_scripts.blueprint import AGENT_SOCKET, RUNTIME, lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from tests.lab.driver import running_lab
from tests.support import PROJECT, health, quickcast, running, serving, wait_for

RELEASES = ["a6e2410"]


@pytest.fixture(params=RELEASES)
def released(request, tmp_path):
    """The start of a command line that runs the release's code, in today's environment."""
    archive = subprocess.run(["git", "-C", PROJECT, "archive", request.param], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks {request.param}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    line = ["env", f"PYTHONPATH={tmp_path / 'release'}"]
    where = [*line, sys.executable, "-P", "-c", "import quickcast_app; print(quickcast_app.__file__)"]
    assert subprocess.check_output(where, text=True).startswith(str(tmp_path))
    return line


@contextlib.contextmanager
def released_agent(lab, released, site, number):
    quickcast("lab", "kill", "agent", site)
    options = [f"--site={site}", f"--root={lab.file(site, '')}", f"--controller=unix:{AGENT_SOCKET}"]
    options.append(f"--credential-file={RUNTIME}/credential-h{number}")
    # It runs inside the lab, which kills it at the latest when that goes down.
    pid_file = lab.file(site, "../pid").resolve()
    command = [*released, sys.executable, "-P", "-m", "quickcast_app", "agent", *options]
    script = f"echo $$ >{shlex.quote(f'{pid_file}-{site}')}; exec {shlex.join(command)}"
    log = f"{lab.status['dir']}/logs/released-{site}.log"
    with running([*Lab().entering(site), "sh", "-c", script], log, env=lab_environment()) as process:
        yield
        lab.run("sh", "-c", 'kill -KILL "$(cat "$1")"', "sh", f"{pid_file}-{site}")
        process.wait()


def test_a_transfer_outlives_the_upgrade_and_old_and_new_work_together(released, tmp_path):
    def old_client(*arguments):
        command = [*released, sys.executable, "-P", "-m", "quickcast_app", *arguments, "--json"]
        return json.loads(subprocess.check_output(command))

    (tmp_path / "fan.csv").write_text("source,target\na,b\nb,c\nb,d\n")
    with (
        running_lab(tmp_path / "lab", tmp_path / "fan.csv", "--no-controller", "--link-rate=20M") as lab,
        released_agent(lab, released, "a", 1),
        released_agent(lab, released, "d", 4),
    ):
        controller, log = lab.status["controller_command"], tmp_path / "lab/logs/controller.log"
        data = lab.make_file("a", "big", 6_000_000)
        with released_agent(lab, released, "c", 3), serving([*released, *controller], log, 8080, cwd="/"):
            wait_for(lambda: health(8080)["agents"] == health(8080)["switches"] == 4)
            ended = old_client("send", "a", "--size=1kB", "--to=b")
            quickcast("link", "a", "b", "--capacity=4M")
            transfer = lab.flowing(old_client("send", "a:big", "--to=c,d", "--detach"), 1_500_000)
            old_client("pause", transfer["id"])
            kept = lab.refresh(transfer)["receivers"][0]["delivered"]
            flowing = lab.flowing(lab.submit("a", ["d"], size="100GB", max_rate="1M"))
        assert not lab.file("c", "big").exists()

        # The controller and c are upgraded. The agents at a and d, and the client, are not.
        quickcast("lab", "start", "agent", "c")
        with serving(controller, log, 8080, cwd="/"):
            wait_for(lambda: health(8080)["agents"] == health(8080)["switches"] == 4)
            assert old_client("status", ended["id"])["finished"] == ended["finished"]
            assert lab.get("/v1/topology")["links"][0]["capacity"] == 4e6
            (stream,) = old_client("cancel", flowing["id"])["partitions"][0]["streams"]
            assert stream["address"] == flowing["partitions"][0]["streams"][0]["address"]
            old_client("link", "a", "b", "--reset")
            before = lab.carried()["b", "c"]
            old_client("resume", transfer["id"])
            assert old_client("wait", transfer["id"])["state"] == "done"
            assert lab.file("c", "big").read_bytes() == lab.file("d", "big").read_bytes() == data
            assert lab.carried()["b", "c"] - before < 1.06 * (len(data) - kept / 2)

            back = lab.make_file("c", "back", 300_000)
            assert old_client("send", "c:back", "--to=all")["state"] == "done"
            assert all(lab.file(site, "back").read_bytes() == back for site in "abd")

        # Keys this small last only seconds, so they would have moved the stream that was adopted above.
        with serving(["env", "QUICKCAST_KEY_PACKETS=4096", *controller], log, 8080, cwd="/"):
            wait_for(lambda: health(8080)["agents"] == health(8080)["switches"] == 4)
            long, addresses = lab.make_file("a", "long", 8_000_000), set()
            transfer = lab.submit("a", ["c", "d"], path="long")

            def is_done(now):
                addresses.update(it["address"] for each in now["partitions"] for it in each["streams"])
                return now["state"] == "done"

            lab.wait(transfer, is_done)
            assert len(addresses) > 1, "each fresh key comes with a new address"
            assert lab.file("c", "long").read_bytes() == lab.file("d", "long").read_bytes() == long
            lab.wait_until_clean()
