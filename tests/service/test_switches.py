"""Switches' connections to the real controller process, on both frameworks."""

import contextlib
import socket
import threading
from types import SimpleNamespace

import pytest

from benchmarks.model_network import Switch
from quickcast_app.network.wiring import SiteWiring
from tests.support import QUICKCAST, free_ports, health, serving, wait_for


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def controller(request, tmp_path_factory):
    """Its echoes are an hour apart, so nothing here may wait for one."""
    (rest, openflow, agents), folder = free_ports(3), tmp_path_factory.mktemp("controller")
    (folder / "conf").write_text("[DEFAULT]\necho_request_interval = 3600\n")
    line = [QUICKCAST, "serve", f"--framework={request.param}", f"--config-file={folder}/conf"]
    line += [f"--port={rest}", f"--openflow-port={openflow}", f"--agent-listen={agents}"]
    with serving(line, folder / "log", rest):
        yield SimpleNamespace(
            port=openflow, log=(folder / "log").read_text, switches=lambda: health(rest)["switches"]
        )
    assert "Traceback" not in (folder / "log").read_text()


@contextlib.contextmanager
def dialled(controller, auxiliary_id=0):
    """Datapath 1, once it has been asked for its ports. It answers until the controller hangs up."""
    switch, heard = Switch(SiteWiring(1, "", 1, {}), auxiliary_id), []
    with socket.create_connection(("127.0.0.1", controller.port)) as connection:

        def answer():
            with contextlib.suppress(OSError):
                switch.connection_made(SimpleNamespace(write=connection.sendall))
                while data := connection.recv(65_536):
                    switch.data_received(data)
                    heard.append(data)

        thread = threading.Thread(target=answer, daemon=True)
        thread.start()
        wait_for(lambda: bytes.fromhex("000d 0000 00000000") in b"".join(heard))
        yield SimpleNamespace(address="{}:{}".format(*connection.getsockname()), is_open=thread.is_alive)
        connection.shutdown(socket.SHUT_RDWR)
        thread.join()


def test_an_auxiliary_connection_is_left_alone_and_a_second_main_one_closes_the_first(controller):
    with dialled(controller) as first, dialled(controller, auxiliary_id=1) as auxiliary:
        wait_for(lambda: controller.switches() == 1)
        with dialled(controller) as second:
            wait_for(lambda: not first.is_open() and controller.switches() == 1)
            assert second.is_open() and auxiliary.is_open()
            assert f"{first.address} and {second.address} have both connected" in controller.log()
            assert auxiliary.address not in controller.log()
    wait_for(lambda: controller.switches() == 0)


def test_a_disconnection_is_noticed_without_waiting_for_an_echo(controller):
    with dialled(controller):
        wait_for(lambda: controller.switches() == 1)
    wait_for(lambda: controller.switches() == 0, timeout=30)
