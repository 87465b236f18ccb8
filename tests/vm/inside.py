"""Runs in the virtual machine, whose kernel has Open vSwitch's datapath and netem, neither of them loaded yet."""

import json

from quickcast_app.mininet_scripts.handle import Lab
from tests.lab.driver import arcs_of, running_lab
from tests.support import quickcast, wait_for

TRIANGLE = "source,target,capacity,delay\na,b,10M,20ms\nb,c,10M,5ms\na,c,10M,10ms\n"


def test_a_file_is_copied_through_a_link_failure(tmp_path):
    (tmp_path / "triangle.csv").write_text(TRIANGLE)
    with running_lab(tmp_path / "lab", tmp_path / "triangle.csv", "--unicast") as lab:
        assert (
            "The switches use the kernel datapath. Delays are made by netem."
            in quickcast("lab", "status").stdout
        )
        assert lab.status["delay_line_pid"] is None
        queues = json.loads(lab.run("tc", "-json", "qdisc", "show", "dev", "a-eth2"))
        assert [queue["kind"] for queue in queues] == ["netem", "tbf"]
        wait_for(lambda: 0.04 <= lab.round_trip("a", "b") < 0.043)

        data = lab.make_file("a", "f", 4_000_000)
        transfer = lab.flowing(lab.submit("a", ["b", "c"], path="f"), delivered=200_000)
        assert "dst=239." in lab.run("ovs-dpctl", "dump-flows"), "the kernel does not forward the stream"
        assert ("a", "b") in arcs_of(transfer)
        Lab().ask("link", a="a", b="b", up=False)
        assert ("c", "b") in arcs_of(lab.done(transfer))
        assert lab.file("b", "f").read_bytes() == lab.file("c", "f").read_bytes() == data
        wait_for(lambda: 0.03 <= lab.round_trip("a", "b") < 0.033)
        lab.wait_until_clean()
