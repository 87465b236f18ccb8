import pytest

from quickcast_app.errors import InputError
from quickcast_app.text.files import read_secrets, read_text

WESTERN = ["Zürich", "Ås", "A Coruña", "Þórshöfn", "ÉVORA", "Šibenik", "Gießen", "ÅÄÖ", "«x»", "a"]
OTHERS = ["Łódź", "東京", "Москва", "Αθήνα", "İzmir", "서울", "🛰", "→✓", "─" * 30]
FORMS = ["source,target\n{},{}\n", "links: [[{},{}]]\n", 'site = "{}"\nroot = "/{}"\n']


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_short_file_with_a_few_accents_is_not_misread(tmp_path, encoding):
    names = WESTERN if encoding == "cp1252" else WESTERN + OTHERS
    for form in FORMS:
        for one in names:
            for other in names:
                text = form.format(one, other)
                (tmp_path / "file").write_bytes(text.encode(encoding))
                assert read_text(tmp_path / "file", 1000) == text


def test_what_a_file_says_of_its_encoding_does_not_overrule_its_bytes(tmp_path):
    text = '<?xml version="1.0" encoding="windows-1252"?><node id="Zürich"/>'
    (tmp_path / "file").write_bytes(text.encode())
    assert read_text(tmp_path / "file", 1000) == text


def test_secrets_are_not_tidied(tmp_path):
    text = "```\r\nZu\u0308rich\ufeff\u00a0\r\n```\x1a"
    (tmp_path / "file").write_bytes(text.encode("utf-8-sig"))
    assert read_secrets(tmp_path / "file", 1000) == text


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_the_encoding_of_secrets_is_not_guessed(tmp_path, encoding):
    (tmp_path / "file").write_bytes("Zürich,0123456789abcdef".encode(encoding))
    with pytest.raises(InputError, match="save it as UTF-8"):
        read_secrets(tmp_path / "file", 1000)
