import os
import shutil
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from hypothesis import given, settings
from hypothesis import strategies as st

from quickcast_app.deployment.agent_config import read_agent_config
from quickcast_app.deployment.contents import write_deployment
from quickcast_app.deployment.description import keeping_wiring, read_description
from quickcast_app.doctor.controller import RYU_OPTIONS
from quickcast_app.errors import InputError
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, Topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.paths import file_name
from quickcast_app.service.config import load_settings
from quickcast_app.service.credentials import Credentials

ODD = [
    "NO",
    "010",
    "..",
    "a/b",
    "# x",
    "=1+1",
    "'=2",
    "--help",
    "all",
    "a,b",
    "$(touch x) `y` ${Z}",
    '%n "q" \\ ;',
    "東京",
]
ODD_ROOT = "/srv/it's $HOME 100%"
MORE_LINKS = [("a", "c"), ("b", "c"), ("c", "d")]


def contents(folder):
    return {str(it.relative_to(folder)): it.read_bytes() for it in folder.rglob("*") if it.is_file()}


def secrets(folder):
    return {
        name: data
        for name, data in contents(folder).items()
        if name.endswith((".key", "token", "credential"))
    }


def changes(report):
    return {name: outcome for name, outcome in report["files"].items() if outcome != "unchanged"}


def verify(out, certificate, *options):
    line = [
        "openssl",
        "verify",
        "-x509_strict",
        "-CAfile",
        out / "operator/ca.pem",
        *options,
        out / certificate,
    ]
    return subprocess.run(line, capture_output=True).returncode == 0


def test_secrets_are_private_whatever_the_umask_and_reach_only_their_machines(init, tmp_path):
    before = os.umask(0)
    try:
        init()
    finally:
        os.umask(before)
    out = tmp_path / "out"
    assert {it.stat().st_mode & 0o777 for it in [out, *out.rglob("*")] if it.is_dir()} == {0o700}
    everything = contents(out)
    assert len(set(secrets(out).values())) == 10
    for name, secret in secrets(out).items():
        for holder in [holder for holder, data in everything.items() if secret.strip() in data]:
            assert (out / holder).stat().st_mode & 0o777 == 0o600
            shared = holder.startswith(("controller/", "operator/")) and not name.endswith(".key")
            assert holder == name or shared
    assert not any((out / name).stat().st_mode & 0o022 for name in everything)


def test_a_switchs_certificate_cannot_pose_as_the_controller(out):
    assert verify(out, "controller/api.pem", "-purpose", "sslserver", "-verify_hostname", "ctl.example.net")
    assert verify(out, "switches/b/switch.pem", "-purpose", "sslclient")
    assert not verify(out, "switches/b/switch.pem", "-purpose", "sslserver")
    assert not verify(out, "controller/api.pem", "-purpose", "sslclient")


def test_a_second_run_changes_nothing(init, out):
    before = contents(out)
    assert changes(init()) == {} and contents(out) == before


def test_sites_come_and_go_and_the_others_keep_their_secrets_and_wiring(init, out):
    before, wiring = secrets(out), read_description(out).wiring
    assert init(links=MORE_LINKS)["install"] == ["controller", "hosts/a", "switches/a", "switches/c"]
    assert before.items() < secrets(out).items()
    assert read_description(out).wiring["b"] == wiring["b"]

    credential = (out / "hosts/a/credential").read_text().strip()
    assert changes(init())["hosts/a/credential"] == "unused"
    assert credential not in (out / "controller/credentials.csv").read_text()
    shutil.rmtree(out / "hosts/a")
    init()
    assert changes(init(links=MORE_LINKS))["hosts/a/credential"] == "created"


def test_a_site_of_the_first_release_gains_hosts_and_keeps_its_wiring(run, tmp_path):
    (out := tmp_path / "out").mkdir()
    shutil.copy(Path(__file__).with_name("format-1.json"), out / "deployment.json")
    assert read_description(out).agent_sites == ["b", "c", "d"]
    links = "links: [[a, c, 1G], [b, c, 1G], [c, d, 1G]]"
    (tmp_path / "wan.yaml").write_text(f"sites: {{a: {{}}, b: {{}}, c: {{hosts: [x, y]}}, d: {{}}}}\n{links}")
    assert "name one of its hosts: x, y" in run("init", "wan.yaml", "--dir=out", "--nightly=c:f", status=2)
    run("init", "wan.yaml", "--dir=out", "--new-secrets")
    wired = read_description(out).wiring["c"]
    assert (wired.hosts["x"], wired.ports["b"], wired.ports["d"]) == (("10.0.0.2", 1), 2, 3)
    assert f"port {wired.hosts['y'].port:<8}the host y, " in (out / "switches/c/wiring.txt").read_text()
    known = Credentials(
        str(out / "controller/credentials.csv"), load_topology(str(out / "controller/wan.yaml"))
    )
    assert list(known.by_site) == ["a", "b", "x", "y", "d"]
    assert read_agent_config(out / "hosts/y/agent.toml")["site"] == "y"


@settings(max_examples=40)
@given(
    st.lists(
        st.sets(st.frozensets(st.sampled_from("abcdef"), min_size=2, max_size=2), min_size=1), max_size=5
    )
)
def test_wiring_lasts_and_never_clashes(versions):
    earlier = {}
    for pairs in versions:
        topology = Topology.build("wan", [Link(*sorted(pair), 1e9) for pair in sorted(pairs, key=sorted)])
        wiring = conventional_wiring(keeping_wiring(topology, earlier))
        assert len({it.datapath_id for it in wiring.values()}) == len(wiring)
        assert len({it.host_address for it in wiring.values()}) == len(wiring)
        for site, now in wiring.items():
            assert len({now.host_port, *now.ports.values()}) == 1 + len(now.ports)
            then = earlier.get(site, now)
            assert (then.datapath_id, then.host_address) == (now.datapath_id, now.host_address)
            assert all(then.ports.get(other, port) == port for other, port in now.ports.items())
        earlier = wiring


@pytest.mark.parametrize(
    "lost", ["hosts/b/credential", "operator/token", "switches/c/switch.key", "authority"]
)
def test_a_missing_secret_is_replaced_only_on_request(init, out, lost):
    original = secrets(out)
    shutil.rmtree(out / lost) if lost == "authority" else (out / lost).unlink()
    before = contents(out)
    assert "--new-secrets" in init(status=2) and contents(out) == before
    (remade,) = [name for name, outcome in changes(init("--new-secrets")).items() if outcome == "remade"]
    assert remade.startswith(lost) and secrets(out)[remade] != original[remade]
    assert verify(out, "switches/c/switch.pem") and verify(out, "controller/api.pem")
    token = load_settings([str(out / "controller/quickcast.conf")], {}, RYU_OPTIONS).token
    assert token == (out / "operator/token").read_text().strip()


def test_secrets_outlast_the_loss_of_the_description(init, out):
    before = secrets(out)
    (out / "deployment.json").write_text("{")
    assert "damaged" in init(status=2)
    (out / "deployment.json").unlink()
    assert changes(init("--controller=ctl.example.net", "--program=/bin/true")) == {}
    assert secrets(out) == before


def test_an_edited_file_is_kept_or_stops_the_run(init, out):
    with (out / "controller/quickcast.conf").open("a") as file:
        file.write("slot = 1s\n")
    assert changes(init(links=MORE_LINKS))["controller/quickcast.conf"] == "edited"
    before = contents(out)
    assert b"slot = 1s" in before["controller/quickcast.conf"]
    assert "quickcast.conf has to change" in init("--mtu=9000", status=2) and contents(out) == before


def test_the_authoritys_key_is_needed_only_to_sign(init, out):
    (out / "authority/ca.key").rename(out.parent / "safe")
    assert changes(init()) == {}
    assert "put the authority's key back" in init(links=MORE_LINKS, status=2)
    (out.parent / "safe").rename(out / "authority/ca.key")
    init(links=MORE_LINKS)
    assert verify(out, "switches/a/switch.pem")


@pytest.mark.parametrize(("days", "renewed"), [(720, 0), (740, 5), (3600, 14)])
def test_certificates_are_renewed_with_the_same_keys(out, days, renewed):
    before, earlier, then = secrets(out), read_description(out), datetime.now(UTC) + timedelta(days)
    old_authority = x509.load_pem_x509_certificate((out / "authority/ca.pem").read_bytes())
    outcomes = write_deployment(out, load_topology("wan.yaml"), earlier.choices, earlier, then)
    assert list(outcomes.values()).count("updated") == renewed and secrets(out) == before
    assert verify(out, "switches/b/switch.pem", "-attime", str(int(then.timestamp()) + 89 * 86400))
    # Machines get their folders one at a time.
    x509.load_pem_x509_certificate((out / "controller/api.pem").read_bytes()).verify_directly_issued_by(
        old_authority
    )


def test_with_discovery_only_what_the_file_declares_is_fixed(run, tmp_path):
    (tmp_path / "wan.yaml").write_text("sites: {a: {host_port: 7}, b: {}}")
    assert "has no links" in run("init", "wan.yaml", "--dir=out", status=2)
    run("init", "wan.yaml", "--dir=out", "--observe-links")
    run("init", "wan.yaml", "--dir=out")
    written = load_topology("out/controller/wan.yaml", allow_empty=True)
    details = [(it.datapath_id, it.host_port, it.host_address) for it in map(written.detail, "ab")]
    assert details == [(1, 7, None), (2, None, None)]
    assert "--observe-links" in (tmp_path / "out/controller/quickcast-controller.service").read_text()


def test_the_nightly_options_are_remembered_until_they_are_replaced(init, tmp_path):
    unit = tmp_path / "out/controller/quickcast-nightly.service"
    init("--nightly-options=--delete --exclude '$old 5%/*'")
    init()
    assert '--timeout=23h --delete --exclude "$$old 5%%/*" -- ' in unit.read_text()
    init("--nightly-options=")
    assert "--timeout=23h -- " in unit.read_text()


@pytest.fixture
def odd(init, tmp_path):
    init(f"--root={ODD_ROOT}", "--nightly=--help:my $files 5%", links=[(ODD[0], site) for site in ODD[1:]])
    return tmp_path / "out"


def test_odd_names_stay_text(odd):
    settings = load_settings([str(odd / "controller/quickcast.conf")], {}, RYU_OPTIONS)
    topology = load_topology(settings.topology)
    assert sorted(topology.sites) == sorted(ODD)
    for known in (topology, None):
        credentials = Credentials(settings.agent_credentials, known)
        for site in ODD:
            config = read_agent_config(odd / "hosts" / file_name(site) / "agent.toml")
            assert (config["site"], config["root"]) == (site, ODD_ROOT)
            with open(config["credential_file"]) as file:
                credentials.check(site, file.read().strip())
    assert '"=1+1"' not in (odd / "controller/credentials.csv").read_text()
    assert sorted(it.name for it in odd.parent.iterdir()) == ["out", "wan.yaml"]
    (assignment,) = [
        it for it in (odd / "hosts/NO/install.sh").read_text().splitlines() if it.startswith("root=")
    ]
    assert subprocess.check_output(["sh", "-c", f'{assignment}; echo "$root"'], text=True) == f"{ODD_ROOT}\n"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units_and_reads_odd_names_as_they_are(odd):
    units = [*odd.glob("controller/quickcast-*"), odd / "hosts/NO/quickcast-agent.service"]
    assert len(units) == 4
    line = ["systemd-analyze", "verify", *units]
    done = subprocess.run(line, capture_output=True, text=True)
    # For a mistyped directive it only warns.
    assert done.returncode == 0 and "quickcast" not in done.stderr, done.stderr

    read = subprocess.run(
        line, capture_output=True, text=True, env=os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    ).stdout
    assert f"ReadWritePaths: {ODD_ROOT}\n" in read and f"RequiresMountsFor: {ODD_ROOT} " in read
    command = next(it for it in read.splitlines() if "Command Line:" in it and " send " in it).partition(":")[
        2
    ]
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {command}"], text=True)
    # systemd makes one $ of two when it starts the command.
    *options, _, _, what = words.replace("$$", "$").splitlines()[2:]
    assert sorted(options) == sorted(f"--to={site}" for site in ODD if site != "--help")
    assert what == "--help:my $files 5%"


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--controller=https://ctl:8080", "with no port or https://"),
        ("--controller=a;reboot", "not a host's name"),
        ("--controller=0.0.0.0", "not a host's name"),
        ("--root=data", "not an absolute path"),
        ("--root=/", "not an absolute path below /"),
        ("--root=/a\nExecStart=/bin/x", "printable"),
        ("--program=/it's", "has a quote"),
        ("--transit=b,c", "two sites or more"),
        ("--transit=cc", "did you mean 'c'"),
        ("--nightly=b:../x", "outside the agent's root"),
        ("--nightly-options=--delet", "--delete"),
        ("--nightly-options=--detach", "No such option"),
        ("--nightly-options=--max-delete 5", "needs --delete"),
        ("--nightly-options=--exclude '*.log", "No closing quotation"),
        ("--nightly-options=--atomic b:other", "unexpected extra argument"),
        ("--dir=wan.yaml", "not a folder"),
    ],
)
def test_a_bad_option_writes_nothing(init, tmp_path, option, cause):
    assert cause in init(option, status=2) and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('sit = "a"', "did you mean 'site'"),
        ("site = 1.10", "text in quotes"),
        ('root = "/srv"\nsite = oslo', "line 2"),
        ('version = "1"\nroot = ""', "root is empty"),
        ("version = 2", "only version 1"),
        (f"site = {'[' * 5000}", "too deeply nested"),
    ],
    ids=range(6),
)
def test_a_bad_agent_config_names_the_cause(tmp_path, text, cause):
    (tmp_path / "agent.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_agent_config(tmp_path / "agent.toml")


def test_a_pair(init, run, tmp_path):
    out, database = tmp_path / "out", "postgresql://quickcast:s3%40cr#et@127.0.0.1:1/quickcast"
    init()
    assert "--standby needs --database" in init("--standby=two.example.net", status=2)
    assert "takes a URL" in init("--standby=two.example.net", "--database=state.db", status=2)
    assert "give another" in init("--standby=CTL.example.net", f"--database={database}", status=2)
    said = init("--standby=two.example.net", f"--database={database}")
    assert said["url"] == "https://ctl.example.net:8080,https://two.example.net:8080"
    assert {"controller", "standby", "hosts/b", "switches/b"} <= set(said["install"])
    assert not init()["install"]
    both = [load_settings([str(out / place / "quickcast.conf")], {}) for place in ("controller", "standby")]
    assert [(it.database, it.advertise) for it in both] == [
        (database, f"{it}.example.net") for it in ("ctl", "two")
    ]
    assert both[0].token == both[1].token
    assert (out / "controller/api.key").read_text() != (out / "standby/api.key").read_text()
    assert '"ctl.example.net:6680,two.example.net:6680"' in (out / "hosts/b/agent.toml").read_text()
    assert "ssl:two.example.net:6653" in (out / "switches/b/wiring.txt").read_text()
    for path in out.rglob("*"):
        assert path.is_dir() or "cr#et" not in path.read_text() or not path.stat().st_mode & 0o77, path
    found = run("doctor", "--config-file", out / "standby/quickcast.conf", "--json", status=1)
    (finding,) = [it for it in found["findings"] if it["check"] == "database"]
    assert "postgresql://127.0.0.1:1/quickcast cannot be reached" in finding["message"]
