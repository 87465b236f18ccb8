"""Commands take any format, and say once, on standard error, what its reader assumed."""

import json

import pytest

from tests.network.samples import SAMPLES
from tests.support import BIN, QUICKCAST, free_ports, health, run_in_process, serving

ASSUMPTION = "1 of 2 links have no capacity"


@pytest.fixture
def gml(tmp_path):
    path = tmp_path / "wan.gml"
    path.write_text(SAMPLES["wan.gml"].replace("LinkSpeedRaw 10000000.0", ""), "utf-16")
    return path


@pytest.mark.parametrize(
    "words",
    ["topology", "plan --source NO --to 010 --topology", "simulate --slots 50 --jobs 1 --topology", "init"],
)
def test_offline_commands(gml, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run_in_process(*words.split(), gml, "--json")
    assert json.loads(done.stdout) and done.stderr.count(ASSUMPTION) == 1


@pytest.mark.parametrize(
    "line",
    [[BIN / "ryu-manager", "quickcast_app.app"], [QUICKCAST, "serve", "--framework", "os-ken"]],
    ids=["ryu", "os-ken"],
)
def test_the_controller_with_a_config_file_from_notepad(gml, line, tmp_path):
    rest, openflow, agents = free_ports(3)
    text = f"""Our controller
    [DEFAULT]
    wsapi_port = {rest}  # for the page
    ofp_tcp_listen_port = {openflow}
    [quickcast]
    topology = wan.gml
    agent_listen = {agents}
    """
    (tmp_path / "wan.conf").write_text(text, "utf-16", newline="\r\n")
    with serving([*line, "--config-file", tmp_path / "wan.conf"], tmp_path / "log", rest):
        assert health(rest)["sites"] == 3
    assert (tmp_path / "log").read_text().count(ASSUMPTION) == 1
