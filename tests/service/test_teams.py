"""Named tokens and notifications, on the real controller."""

import os
import ssl

import pytest

from quickcast_app.client import Client, TransferRequest
from tests.receiver import SECRET, receiving
from tests.service.test_access import make_certificate
from tests.service.test_controller import serve_line
from tests.support import free_ports, serving, wait_for


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_a_notice_goes_by_tls_and_a_stuck_server_holds_up_nothing(framework, tmp_path):
    make_certificate(tmp_path, "hook")
    tls, ports = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), free_ports(3)
    tls.load_cert_chain(tmp_path / "hook.pem", tmp_path / "hook.key")
    with receiving(tls) as sound, receiving() as stuck:
        stuck.statuses += [None] * 100
        env = os.environ | {
            "QUICKCAST_NOTIFY_URLS": f"{sound.url},{stuck.url}",
            "QUICKCAST_NOTIFY_SECRET": SECRET,
            "QUICKCAST_DATABASE": str(tmp_path / "state.db"),
            "SSL_CERT_FILE": str(tmp_path / "hook.pem"),
        }
        with serving(serve_line(framework, *ports), tmp_path / "log", ports[0], env=env):
            client = Client(f"http://127.0.0.1:{ports[0]}")
            for url in [stuck.url] * 20 + [sound.url]:
                last = client.cancel(client.submit(TransferRequest("dc1", ["dc2"], size=5, notify=url)).id)
            wait_for(lambda: [it.state for it in client.transfer(last.id).notices] == ["delivered"])
            assert [(it.transfer["id"], it.genuine) for it in sound.got] == [(last.id, True)]
            assert sum(notice.attempts for it in client.transfers() for notice in it.notices) == 1
    log = (tmp_path / "log").read_text()
    assert "Traceback" not in log and SECRET not in log
