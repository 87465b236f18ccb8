import os
import re

import pytest

from quickcast_app.service.config import load_settings
from quickcast_app.settings import Settings
from quickcast_app.variables import mistyped_variables
from tests.support import PROJECT, quickcast


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("QUICKCAST_TOPOLGY", "QUICKCAST_TOPOLOGY"),
        ("QUICKCAST_TOKENFILE", "QUICKCAST_TOKEN_FILE"),
        ("QUICKCAST_URI", "QUICKCAST_URL"),
        ("quickcast_slot", "QUICKCAST_SLOT"),
        ("QUICKAST_SLOT", "QUICKCAST_SLOT"),
    ],
)
def test_the_nearest_name_is_suggested(typed, meant):
    (warning,) = mistyped_variables([typed, "QUICKCAST_MTU", "PATH", "QUICK_SLOT", "QUICKSTART_URL"])
    assert typed in warning and warning.endswith(f"did you mean {meant}?")


def test_the_controller_warns_and_goes_on(caplog):
    assert load_settings([], {"QUICKCAST_TOKN": "0123456789abcdef"}) == Settings()
    assert "did you mean QUICKCAST_TOKEN?" in caplog.text and "0123456789" not in caplog.text


def test_a_command_warns_and_goes_on():
    done = quickcast("topology", "gscale", env=os.environ | {"QUICKCAST_ULR": "x"})
    assert done.stderr.count("did you mean QUICKCAST_URL?") == 1 and "dc12" in done.stdout


def test_every_variable_that_the_code_or_the_manual_names_is_known():
    files = [
        *PROJECT.glob("quickcast_app/**/*.py"),
        *PROJECT.glob("mininet_scripts/*.py"),
        *PROJECT.glob("docs/*.md"),
    ]
    names = {name for file in files for name in re.findall(r"QUICKCAST_[A-Z_]+", file.read_text())}
    assert "QUICKCAST_CA" in names and mistyped_variables(names) == []
