import re
import subprocess
from pathlib import Path

from quickcast_app.api.handlers import get_description
from quickcast_app.client import Client
from tests.support import BIN, PROJECT, QUICKCAST, free_ports, serving


def test_schemathesis_finds_the_running_controller_true_to_its_description(tmp_path):
    port, openflow, agents = free_ports(3)
    url, log = f"http://127.0.0.1:{port}", tmp_path / "log"
    serve = [QUICKCAST, "serve", "--port", port, "--openflow-port", openflow, "--agent-listen", agents]
    config = Path(__file__).with_name("schemathesis.toml")
    with serving(serve, log, port):
        command = [BIN / "schemathesis", "--config-file", config, "run", f"{url}/v1/openapi.json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        assert next(Client(url).transfers(), None), "no request got past the checks"
    operations = sum(map(len, get_description()["paths"].values()))
    assert f"Tested: {operations - 1}\n" in done.stdout  # all but the description itself
    assert "Traceback" not in log.read_text()


def test_the_manual_names_every_route_and_client_method():
    manual = "".join((PROJECT / "docs" / page).read_text() for page in ("api.md", "teams.md", "standby.md"))
    for path in get_description()["paths"]:
        assert f"{path.replace('{transfer_id}', '{id}')}`" in manual
    for method in [name for name, it in vars(Client).items() if callable(it) and not name.startswith("_")]:
        assert re.search(rf"`{method}\(", manual), method
