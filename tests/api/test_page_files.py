from types import SimpleNamespace

import pytest
from webob import Request, Response

from quickcast_app.api import page
from quickcast_app.api.access import guarded
from quickcast_app.api.application import Application

BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    (tmp_path / "web").mkdir()
    for name in ("web/index.html", "web/map.js", "web/look.css", "web/notes.txt", "outside.js"):
        (tmp_path / name).write_text(name)
    monkeypatch.setattr(page, "_FOLDER", tmp_path / "web")


def get(path, token="a-token-that-is-long-enough", method="GET", **headers):
    request = Request.blank(path, method=method, headers=headers)
    return request.get_response(
        guarded(Application(SimpleNamespace(tokens=dict)), token, Response("the API"))
    )


@pytest.mark.parametrize(
    ("path", "name", "kind"),
    [
        ("/", "index.html", "html"),
        ("/assets/map.js", "map.js", "javascript"),
        ("/assets/look.css", "look.css", "css"),
    ],
)
def test_the_files_need_no_token(path, name, kind):
    answer = get(path, Accept=BROWSER)
    assert (answer.status_int, answer.text, answer.content_type) == (200, f"web/{name}", f"text/{kind}")
    assert "default-src 'none'" in answer.headers["Content-Security-Policy"]
    assert "unsafe" not in answer.headers["Content-Security-Policy"]
    assert get(path, Accept=BROWSER, **{"If-None-Match": answer.headers["ETag"]}).status_int == 304


@pytest.mark.parametrize("accept", [{}, {"Accept": "*/*"}, {"Accept": "application/json"}, {"Accept": ";;"}])
def test_other_clients_get_the_api_at_the_root(accept):
    assert get("/", **accept).status_int == 401
    assert get("/", token=None, **accept).text == "the API"


@pytest.mark.parametrize(
    "name", ["../outside.js", "%2e%2e%2foutside.js", "../v1/topology", "notes.txt", "", "%ff%00"]
)
def test_nothing_else_is_served(name):
    assert get(f"/assets/{name}").status_int == 404


def test_the_exemption_is_only_for_reading_the_page_and_only_from_the_token():
    assert get("/v1/topology", Accept=BROWSER).status_int == 401
    assert get("/assets/map.js", method="POST").status_int == 401
    assert get("/assets/map.js", Origin="http://other.example").status_int == 403
    assert get("/assets/map.js", token=None, Host="other.example").status_int == 403
