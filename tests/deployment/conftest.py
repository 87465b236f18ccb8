import json
import os
import sys

import pytest

from quickcast_app.cli.main import main
from quickcast_app.deployment import places


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs a command in an empty folder, clear of any real deployment. Returns its JSON, or all that it said."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("QUICKCAST_")]:
        monkeypatch.delenv(name)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["quickcast", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended, monkeypatch.context() as patch:
            if arguments[0] == "doctor":
                patch.setattr(places, "CONTROLLER_CONFIG", tmp_path / "absent")
                patch.setattr(places, "AGENT_CONFIG", tmp_path / "absent")
            main()
        out, err = capsys.readouterr()
        assert status in (None, ended.value.code or 0), out + err
        return json.loads(out) if out and "--json" in arguments else out + err

    return run


@pytest.fixture
def init(run, tmp_path):
    """Writes or updates the folder `out`, at first for three sites."""

    def init(*options, links=(("b", "c"), ("c", "d")), status=0):
        rows = [{"source": source, "target": target, "capacity": "1G"} for source, target in links]
        (tmp_path / "wan.yaml").write_text(f"links: {json.dumps(rows, ensure_ascii=False)}")
        first = [] if (tmp_path / "out").exists() else ["--controller=ctl.example.net", "--program=/bin/true"]
        return run("init", "wan.yaml", "--dir=out", "--json", *first, *options, status=status)

    return init


@pytest.fixture
def out(init, tmp_path):
    init()
    return tmp_path / "out"
