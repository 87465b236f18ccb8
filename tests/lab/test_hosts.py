"""The manual's topology with several hosts in a site, on real switches."""

from pathlib import Path

from tests.lab.driver import running_lab
from tests.support import documented, health, quickcast, wait_for


def test_the_wan_is_crossed_once_and_a_late_host_is_fed_by_a_neighbour(tmp_path):
    (topology := tmp_path / "wan.yaml").write_text(*documented("topologies.md", "Several hosts in a site"))
    with running_lab(tmp_path / "lab", topology, "--link-rate=20M") as lab:
        files = {host["name"]: Path(host["root"], "f") for host in lab.status["hosts"]}
        data = lab.make_file("dc1", "f", 3_000_000)
        assert "inet 10.2.0.2/8" in lab.run("ip", "address", site="c")
        quickcast("lab", "kill", "agent", "c")
        wait_for(lambda: health(8080)["agents"] == 5)
        before, transfer = lab.carried(), lab.submit("store1", ["dc1", "dc2", "dc3"], path="f")
        lab.wait(
            transfer, lambda now: [it["site"] for it in now["receivers"] if it["state"] != "done"] == ["c"]
        )
        quickcast("lab", "start", "agent", "c")
        (late,) = (it for it in lab.done(transfer)["partitions"] if it["receivers"] == ["c"])
        assert late["sender"] in ("a", "b") and late["streams"][0]["tree"] == []
        assert [host for host, file in files.items() if file.read_bytes() != data] == []
        for arc in [("dc1", "dc2"), ("dc2", "dc3")]:
            assert 1 < (lab.carried()[arc] - before[arc]) / len(data) < 1.3
        lab.wait_until_clean()
