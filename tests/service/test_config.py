import dataclasses

import pytest
from oslo_config import cfg

from quickcast_app.errors import InputError
from quickcast_app.ryu_repair import repair_config_reader
from quickcast_app.service.config import load_settings
from quickcast_app.settings import PARSERS, Settings
from tests.network.samples import SAVED_AS
from tests.support import PROJECT


@pytest.fixture
def load(tmp_path):
    def load(text, **environment):
        (tmp_path / "ryu.conf").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_settings([tmp_path / "ryu.conf"], environment, ["wsapi_port"])

    return load


@pytest.fixture
def as_ryu_reads_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cfg.ConfigParser, "parse", cfg.ConfigParser.parse)  # to put it back afterwards
    repair_config_reader()

    def read():
        options = cfg.ConfigOpts()
        options.register_opt(cfg.IntOpt("wsapi_port"))
        options.register_opts([cfg.StrOpt("Colour"), cfg.StrOpt("rules")], "other_app")
        options(["--config-file", str(tmp_path / "ryu.conf")])
        return options

    return read


def test_a_format_1_file(load, tmp_path):
    text = """
[DEFAULT]
wsapi_port = 9
[other_app]
colour = blue
[quickcast]
# a comment
version = 1
topology = "wan.csv"
Slot = 250ms
feedback-share = 5%
group_ids = 10-19
agent_listen = 7000
"""
    settings = load(text)
    assert (settings.topology, settings.slot, settings.feedback_share) == (
        str(tmp_path / "wan.csv"),
        0.25,
        0.05,
    )
    assert (settings.group_ids, settings.agent_listen) == (range(10, 20), ("127.0.0.1", 7000))


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it(load, as_ryu_reads_it, way):
    text = """Settings for the Zürich WAN
[default]
  WSAPI-Port = 9  # not 8080
[ QuickCast ]  ; ours
  slot: 0,25 s
Partition Factor = 1,2  # a little more
plain_flows = Yes
scheme = “dccast”
"""
    assert load(SAVED_AS[way](text)) == Settings(
        slot=0.25, partition_factor=1.2, plain_flows=True, scheme="dccast"
    )
    assert as_ryu_reads_it().wsapi_port == 9


def test_other_apps_get_their_values_as_they_are_written(load, as_ryu_reads_it):
    text = (
        "[other_app]\n  Colour = blue # 2\nrules = a=1\n  b=2\n  [quickcast]\n  slot = 2s\n    mtu = 9000\n"
    )
    assert load(text) == Settings(slot=2, mtu=9000)
    assert dict(as_ryu_reads_it().other_app) == {"Colour": "blue # 2", "rules": "a=1\nb=2"}


def test_a_hash_may_be_part_of_a_path(load, tmp_path):
    (tmp_path / "wan #2.csv").touch()
    settings = load(
        '[quickcast]\ntopology = wan #2.csv\ndatabase = "a #1.db"\nagent_credentials = b.csv # ours'
    )
    paths = settings.topology, settings.database, settings.agent_credentials
    assert paths == tuple(str(tmp_path / name) for name in ("wan #2.csv", "a #1.db", "b.csv"))


@pytest.mark.parametrize(
    "token", ["MiXed-Case-0123456", "#;=:[]$x%(y)s\\n'\"01", "1234567890,1234567", '"0123456789abcdef']
)
def test_a_token_is_taken_as_it_is(load, token):
    assert load(f"[quickcast]\ntoken = {token}  # ours").token == token
    assert load("", QUICKCAST_TOKEN=token).token == token


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("token = “0123456789abcdef”", "the token is in curly quotes"),
        ("token 0123456789abcdef", "expected a line like"),
    ],
)
def test_a_doubtful_token_is_refused_and_not_shown(load, line, cause):
    with pytest.raises(InputError, match=f"line 2: {cause}") as refusal:
        load(f"[quickcast]\n{line}")
    assert "0123456789" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("topology: cogent\n[quickcast]", r"line 1: topology belongs under the heading \[quickcast\]"),
        ("# ours\ntopology cogent", "line 2: expected a line like .*, a heading"),
        ("#" * 1_000_001, "larger than the limit of 1,000,000 bytes"),
    ],
    ids=["above", "none", "huge"],
)
def test_no_setting_is_passed_over_for_want_of_a_heading(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_the_frameworks_options_need_not_be_known(tmp_path):
    (tmp_path / "ryu.conf").write_text("[DEFAULT]\nctl_cert = a.pem\n[quickcast]\nslot = 2s")
    assert load_settings([tmp_path / "ryu.conf"], {}) == Settings(slot=2)


def test_the_environment_wins(load):
    settings = load("[quickcast]\ntopology = a.csv\nslot = 1s", QUICKCAST_TOPOLOGY="b.csv", QUICKCAST_URL="x")
    assert (settings.topology, settings.slot) == ("b.csv", 1)
    with pytest.raises(InputError, match="QUICKCAST_SLOT: slot: 'soon' is not a time"):
        load("", QUICKCAST_SLOT="soon")


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("topolgy = cogent", "line 2: unknown setting 'topolgy'; did you mean 'topology'"),
        ("slot", "line 2: expected a line like"),
        ("slot = 1s\nslot = 2s", "line 3: slot is set twice"),
        ("[DEFAULT", "line 2: expected a heading"),
        ("slot =", "line 2: slot has no value"),
        ("max_transfers = 20,000", "line 2: .*decimals or thousands"),
        ("wsapi_port = 9", r"line 2: .*belongs under the heading \[DEFAULT\]"),
        ("[DEFAULT]\nwsapi_prt = 9", "line 3: .*did you mean 'wsapi_port'"),
        ("[DEFAULT]\ntopolgy = cogent", "line 3: .*did you mean 'topology'"),
        ("[quickcast_app]\nslot = 1s", r"line 3: slot belongs under the heading \[quickcast\]"),
        ("version = 2", "reads format 1"),
        ("partitions = 0", "whole number from 1"),
        ("partition_factor = nan", "above zero"),
        ("multicast_prefix = 10.0.0.0/8", "not a multicast prefix"),
        ("multicast_prefix = 224.0.0.0/24", "free for use"),
        ("group_ids = 9-3", "whole number from 9"),
        ("agent_listen = localhost:99999", "not an address"),
        ("data_port = 6682", "must differ"),
        ("[quikcast]\nslot = 1s", "line 2: unknown section"),
        ("[DEFAULT]\ntopology = cogent", r"line 3: topology belongs under the heading \[quickcast\]"),
    ],
)
def test_mistakes_name_the_line_and_the_cause(load, lines, cause):
    with pytest.raises(InputError, match=cause):
        load(f"[quickcast]\n{lines}\n")


def test_every_setting_can_be_set_and_is_documented():
    page = "".join(
        (PROJECT / "docs" / name).read_text() for name in ("controller.md", "teams.md", "standby.md")
    )
    assert [field.name for field in dataclasses.fields(Settings)] == list(PARSERS)
    assert [name for name in PARSERS if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    "written", ["Ab,0123456789abcdef", '"Ab,0123456789abcdef"', "'Ab,0123456789abcdef' # ours"]
)
def test_quotes_around_a_token_are_the_files_syntax(tmp_path, written):
    (tmp_path / "wan.conf").write_text(f"[quickcast]\ntoken = {written}\n")
    assert load_settings([str(tmp_path / "wan.conf")], {}).token == "Ab,0123456789abcdef"
