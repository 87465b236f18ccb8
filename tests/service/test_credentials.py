import pytest

from quickcast_app.errors import InputError
from quickcast_app.service.credentials import Credentials, format_credentials

SECRET = "Abcdef0123456789"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "sites.csv").write_bytes(text.encode())
        return Credentials(str(tmp_path / "sites.csv"), None)

    return load


def test_a_file_that_the_first_release_wrote(load):
    by_site = {"Zürich": f"{SECRET}1", "=1+1": f"{SECRET}2", '# a, "b"': f"'={SECRET}"}
    text = f'''site,credential\n"Zürich","{SECRET}1"\n"'=1+1","{SECRET}2"\n"# a, ""b""","'={SECRET}"\n'''
    assert format_credentials(by_site) == text
    credentials = load(text)
    assert credentials.sites == list(by_site)
    for site, secret in by_site.items():
        credentials.check(site, secret)


@pytest.mark.parametrize("given", [SECRET, f"'{SECRET.lower()}'", f"'{SECRET}' ", ""])
def test_only_the_exact_credential_is_accepted(load, given):
    credentials = load(f"\ufeffcredential,site,notes\r\n\r\n'{SECRET}',a,new\r\n")
    credentials.check("a", f"'{SECRET}'")
    with pytest.raises(InputError, match="did not show the credential of 'a'"):
        credentials.check("a", given)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: expected exactly the header site,credential"),
        (f"a,{SECRET}", "line 1: expected exactly the header"),
        (f"site;credential\na;{SECRET}", "line 1: expected exactly the header"),
        (f"site,credential\na, {SECRET}", "line 2: the credential of 'a': .*no space"),
        (f"site,credential\na,{SECRET}\u00a0", "line 2: the credential of 'a': .*ASCII"),
        (f"site,credential\n a,{SECRET}", "line 2: the site ' a' has a space"),
        (f"site,credential\nZu\u0308rich,{SECRET}", "line 2: .*accent out of place; write Zürich"),
        (f"site,credential\na,{SECRET},{SECRET}", "line 2: expected 2 cells"),
        (f'site,credential\na,"{SECRET}"x', "line 2: not valid CSV"),
    ],
)
def test_a_file_that_would_need_repair_is_refused_and_no_secret_is_shown(load, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load(text)
    assert SECRET not in str(refusal.value)
