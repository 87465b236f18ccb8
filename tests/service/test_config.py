import dataclasses

import pytest

from quickcast_app.errors import InputError
from quickcast_app.service.config import load_settings
from quickcast_app.service.config_file import lines_for_ryu
from quickcast_app.settings import PARSERS, Settings
from tests.network.samples import SAVED_AS
from tests.support import PROJECT


@pytest.fixture
def load(tmp_path):
    def load(text, **environment):
        (tmp_path / "ryu.conf").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_settings([tmp_path / "ryu.conf"], environment, ["wsapi_port"])

    return load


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
def test_a_file_as_people_save_it(load, tmp_path, way):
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
    assert lines_for_ryu(tmp_path / "ryu.conf") == ["[DEFAULT]", 'wsapi_port = "9"']


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("topology: cogent\n[quickcast]", r"line 1: topology belongs under the heading \[quickcast\]"),
        ("# ours\ntopology cogent", "line 2: expected a heading"),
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
    page = (PROJECT / "docs/controller.md").read_text()
    assert [field.name for field in dataclasses.fields(Settings)] == list(PARSERS)
    assert [name for name in PARSERS if f"`{name}`" not in page] == []
