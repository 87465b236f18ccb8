"""A pair of controllers on real switches."""

import subprocess

from quickcast_app.client import TransferRequest
from quickcast_app.mininet_scripts.handle import Lab
from tests.lab.driver import running_lab
from tests.lab.test_released import released, released_agent  # noqa: F401
from tests.support import health, quickcast, wait_for


def roles(lab):
    listing = lab.run(
        "ovs-vsctl", "--columns=target,role", "--format=csv", "--no-headings", "list", "controller"
    )
    return {(row.partition("controller:")[2][0], row.rpartition(",")[2]) for row in listing.split()}


def test_a_copy_outlasts_a_kill_a_cut_to_the_database_and_its_crash(tmp_path, released):  # noqa: F811
    (tmp_path / "ring.csv").write_text("source,target\na,b\nb,c\nc,d\nd,a\n")
    with (
        running_lab(tmp_path / "lab", tmp_path / "ring.csv", "--standby", "--link-rate=20M") as lab,
        released_agent(lab, released, "c", 3),  # it knows only the first controller
    ):
        client = Lab().blueprint().client()
        assert [health(port)["role"] for port in (8080, 8081)] == ["active", "standby"]
        wait_for(lambda: roles(lab) == {("0", "master"), ("1", "slave")})
        endless = lab.flowing(lab.submit("a", ["b"], size="100GB", max_rate="2M"))
        addresses = {endless["partitions"][0]["streams"][0]["address"]}

        def streams():
            return [it for each in client.transfer(endless["id"]).partitions for it in each.streams]

        quickcast("lab", "kill", "controller")
        data = lab.make_file("a", "f", 500_000)
        copy = client.submit(TransferRequest("a", ["c", "d"], "f"))
        assert health(8081)["role"] == "active"
        quickcast("lab", "start", "controller")
        client.wait(copy.id)
        assert lab.file("c", "f").read_bytes() == lab.file("d", "f").read_bytes() == data
        assert health(8080)["role"] == "standby"

        # The second is cut off from the database. Only the switches can tell it that the first has taken over.
        rule = "table ip cut { chain out { type filter hook output priority 0; ip daddr 127.0.0.2 drop; }; }"
        subprocess.run(["nft", rule], check=True)
        wait_for(lambda: [health(port)["role"] for port in (8080, 8081)] == ["active", "standby"])
        subprocess.run(["nft", "delete table ip cut"], check=True)
        wait_for(lambda: health(8080)["has_standby"] and health(8080)["agents"] == 4)
        assert {stream.address for stream in streams()} == addresses

        quickcast("lab", "kill", "database")
        assert "cannot be reached" in quickcast("cancel", endless["id"], status=1).stderr
        lab.carries([("a", "b")])
        lab.set_link("a", "b", "down")
        lab.carries([("c", "b")])
        quickcast("lab", "start", "database")
        quickcast("cancel", endless["id"])
        lab.wait_until_clean()
