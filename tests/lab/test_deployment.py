"""docs/deployment.md, followed step by step on six switches and five agents, with TLS on."""

import json
import random
import shlex
import shutil
import socket
import ssl

import pytest

from quickcast_app.client import Client, Unreachable
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring
from tests.lab.rehearsal import bare_machines, each
from tests.support import documented, wait_for

AGENTS = ["oslo", "bern", "rome", "porto", "New York"]


def step(heading):
    (block,) = documented("deployment.md", heading)
    return block


def step_at(site, heading):
    return step(heading).replace("oslo/", f"{shlex.quote(site)}/")


def troubles(done):
    """By check. The limit on buffers is the real machine's."""
    findings = json.loads(done.stdout)["findings"]
    return {it["check"]: it for it in findings if it["status"] != "ok" and it["check"] != "buffers"}


def diagnose(wan):
    return troubles(wan.operate("quickcast doctor --json", status=None))


def wait_for_health(wan, condition):
    token = (wan.deployment / "operator/token").read_text()
    client = Client("https://localhost:8080", token=token, ca=str(wan.deployment / "operator/ca.pem"))

    def holds():
        try:
            return condition(client.health())
        except Unreachable:
            return False

    with wan.controller.visited():
        wait_for(holds, timeout=200)


def is_whole(health):
    return (health.switches, health.agents, health.links_down) == (6, 5, 0)


@pytest.fixture(scope="module")
def wan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rehearsal")
    # One core forwards every hop.
    text = step("2. Describe the network").replace("10G", "40M").replace("1G", "20M")
    (folder / "wan.yaml").write_text(text)
    wiring = conventional_wiring(load_topology(str(folder / "wan.yaml")))
    with bare_machines(folder, wiring, AGENTS) as wan:
        (wan.operator.folder / "wan.yaml").write_text(text)
        wan.operator.run(step("3. Write the deployment"))
        wan.hand_over("controller", wan.controller)
        wan.controller.run(step("4. Start the controller"))

        def connect_switch(site):
            ports = [*wiring[site].ports.values(), *[wiring[site].host_port] * (site in AGENTS)]
            wan.hand_over(f"switches/{site}", wan.switches[site])
            script = step_at(site, "5. Connect each switch")
            wan.switches[site].run(script.replace("1 2 10", " ".join(map(str, ports))))

        def start_agent(site):
            wan.hand_over(f"hosts/{site}", wan.hosts[site])
            script = step_at(site, "6. Start each agent").replace("172.20.0.1", wiring[site].host_address)
            # A veth has checksum offload on, which doctor has to notice and cure.
            *install, doctor = script.splitlines()
            wan.hosts[site].run("\n".join(install))
            found = troubles(wan.hosts[site].run(f"{doctor} --json"))
            assert list(found) == ["offload"]
            wan.hosts[site].run(found["offload"]["command"])

        each(connect_switch, wiring)
        wait_for_health(wan, lambda health: health.switches == 6)
        each(start_agent, AGENTS)
        wait_for_health(wan, is_whole)
        yield wan


def test_it_is_healthy_and_carries_a_transfer(wan):
    said = wan.operator.run(step("7. Check it")).stdout
    assert "0 problems, 0 warnings" in said and "all 5 are connected" in said
    for box in (wan.controller, wan.hosts["New York"]):
        assert troubles(box.run("quickcast doctor --json")) == {}
    assert "not checked" in wan.controller.run("runuser -u nobody -- quickcast doctor").stdout


def test_every_listener_wants_tls_and_nothing_runs_as_root(wan):
    listening = wan.controller.run("ss --no-header --tcp --listening --numeric").stdout.splitlines()
    assert sorted(line.split()[3] for line in listening) == ["0.0.0.0:6653", "0.0.0.0:6680", "0.0.0.0:8080"]
    for port in (6653, 6680, 8080):
        connect = f"openssl s_client -connect controller.example.net:{port} -CAfile $QUICKCAST_CA </dev/null"
        assert "Verification: OK" in wan.operate(connect, status=None).stdout
    assert "ssl:192.168.50.2:6653" in wan.switches["paris"].run("ovs-vsctl get-controller wan").stdout
    assert list(troubles(wan.operate("QUICKCAST_TOKEN=wrong quickcast doctor --json", 1))) == ["token"]
    assert "TLS" in troubles(wan.operate("QUICKCAST_CA= quickcast doctor --json", 1))["api"]["message"]
    for box, user in ((wan.controller, "quickcast"), (wan.hosts["oslo"], "quickcast-agent")):
        assert user in box.run("ps -e -o user:20=").stdout.split()
        readable = box.run("runuser -u nobody -- find /etc/quickcast* -type f -readable").stdout.split()
        assert readable and all(name.endswith((".pem", ".yaml", ".toml")) for name in readable)


def test_the_nightly_unit_copies_the_folder(wan):
    for _ in range(5):  # which is its start limit
        wan.controller.run("systemctl restart quickcast-nightly.service", status=1)
    failure = troubles(wan.controller.run("quickcast doctor --json", status=1))["service"]
    assert "quickcast-nightly.service" in failure["message"] and "datasets" in failure["message"]

    data = random.Random(1).randbytes(1_000_000)
    wan.hosts["oslo"].path("/srv/quickcast/datasets").mkdir()
    wan.hosts["oslo"].path("/srv/quickcast/datasets/a.bin").write_bytes(data)
    wan.controller.run(failure["command"])
    (stale := wan.hosts["rome"].path("/srv/quickcast/datasets/stale")).touch()
    wan.controller.run(step("8. Send every night"))
    assert not stale.exists()
    for host in wan.hosts.values():
        assert host.path("/srv/quickcast/datasets/a.bin").read_bytes() == data
    assert "service" not in troubles(wan.controller.run("quickcast doctor --json"))
    assert "02:00:00" in wan.controller.run("systemctl list-timers quickcast-nightly.timer").stdout


def test_doctors_commands_mend_a_broken_host(wan):
    host = wan.hosts["rome"]
    host.run("""
        systemctl stop quickcast-agent
        chmod 644 /etc/quickcast-agent/credential
        chown root /srv/quickcast
        ip link set eth1 mtu 1400 down
        sysctl -w net.ipv4.conf.eth1.rp_filter=1 net.ipv4.conf.all.rp_filter=2
        nft 'add table inet wall; add chain inet wall in { type filter hook input priority 0; policy drop; }'
        nft add rule inet wall in iifname eth0 accept
    """)
    wait_for_health(wan, lambda health: health.agents == 4)
    assert diagnose(wan)["agents"]["message"] == "not connected: rome"
    found = troubles(host.run("quickcast doctor --json", status=1))
    assert set(found) == {"service", "secrets", "folder", "interface", "mtu", "rp_filter", "firewall"}
    host.run("\n".join(finding["command"] for finding in found.values()))
    assert troubles(host.run("quickcast doctor --json")) == {}
    wait_for_health(wan, is_whole)
    wan.operate("quickcast send oslo --size 100kB --to rome --timeout 60s")


def test_a_switch_takes_a_new_certificate_though_it_looks_between_the_files(wan):
    switch, pair = wan.switches["paris"], wan.deployment / "switches/rome"
    for name in ("switch.key", "switch.pem"):
        shutil.copy(pair / name, switch.folder / "paris")
    # Each change to its database makes it look, as traffic would.
    switch.run("""
        mkdir shims
        for tool in install mv; do
            printf '#!/bin/sh\n%s "$@" && ovs-vsctl set open . external_ids:look=$$\n' $(command -v $tool) >shims/$tool
        done
        chmod +x shims/*
        PATH=$PWD/shims:$PATH sh paris/install.sh wan
    """)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*(wan.deployment / f"controller/openflow.{end}" for end in ("pem", "key")))
    context.load_verify_locations(pair / "ca.pem")
    context.verify_mode = ssl.CERT_REQUIRED
    with switch.visited(), socket.create_server(("127.0.0.1", 7000)) as listener:
        listener.settimeout(60)
        switch.run("ovs-vsctl add-br spare -- set bridge spare datapath_type=netdev")
        switch.run("ovs-vsctl set-controller spare ssl:127.0.0.1:7000")
        with context.wrap_socket(listener.accept()[0], server_side=True) as connection:
            shown = connection.getpeercert(binary_form=True)
    switch.run("ovs-vsctl del-br spare")
    assert shown == ssl.PEM_cert_to_DER_cert((pair / "switch.pem").read_text())
    wait_for_health(wan, is_whole)


def test_a_new_credential_and_discovery_which_shows_crossed_cables(wan):
    (wan.deployment / "hosts/bern/credential").unlink()
    script = f"{step('Discovering the wiring').strip()} --new-secrets --json"
    assert wan.operator.json(script)["install"] == ["controller", "hosts/bern"]
    wan.switches["paris"].run("""
        ovs-vsctl del-port eth3 -- del-port eth4
        ovs-vsctl add-port wan eth3 -- set interface eth3 ofport_request=4
        ovs-vsctl add-port wan eth4 -- set interface eth4 ofport_request=3
    """)
    wan.hand_over("controller", wan.controller)
    wan.controller.run(step("4. Start the controller"))
    is_failed = "systemctl is-failed quickcast-agent"
    wait_for(lambda: wan.hosts["bern"].run(is_failed, status=None).returncode == 0)
    assert "credential" in troubles(wan.hosts["bern"].run("quickcast doctor --json", 1))["service"]["message"]
    wan.hand_over("hosts/bern", wan.hosts["bern"])
    wan.hosts["bern"].run("sh bern/install.sh")

    wait_for_health(wan, lambda health: is_whole(health) and len(health.mismatches) == 2)
    # A host whose first beacon came before its switch's flows is a third problem for a moment.
    said = wait_for(lambda: "\n2 problems" in (it := wan.operate("quickcast doctor", status=1).stdout) and it)
    assert "the link from paris to porto is on port 4, but the file says 3" in said
    wan.operate("quickcast send bern --size 100kB --to porto --timeout 60s")
