import pytest

from tests.api.helpers import ok, refused


def test_keys_guard_everything_but_health_checks_and_pages(app_with):
    http = app_with(api_keys=("first", "second"))
    for path, methods in ok(http.get("/openapi.json"))["paths"].items():
        for method in methods:
            response = http.request(method, path.format(cell_id="a", user_id="b"))
            assert (response.status_code == 401) == (path not in ("/healthz", "/readyz")), path
    for path in ("/", "/docs", "/static/swagger/swagger-ui.css"):
        assert http.get(path, follow_redirects=True).status_code == 200
    for wrong in ("Bearer", "Bearer firs", "Bearer first,second", "Basic first", "first", b"Bearer \xff"):
        response = http.get("/cells", headers={"Authorization": wrong})
        refused(response, 401, "unauthorized")
        assert response.headers["www-authenticate"] == "Bearer"
    for right in ("Bearer first", "bearer second"):
        ok(http.get("/cells", headers={"Authorization": right, "Host": "adaf.lab.example"}))


@pytest.mark.parametrize(
    "host", ["localhost", "LOCALHOST:1", "127.0.0.1:8000", "[::1]:8000", "adaf.localhost"]
)
def test_local_names_are_answered(http, host):
    ok(http.get("/cells", headers={"Host": host, "Origin": f"http://{host}"}))


@pytest.mark.parametrize(
    "host", ["other.example", "localhost.other.example", "127.0.0.1.other.example", "other"]
)
def test_a_foreign_name_for_this_server_is_refused(http, host):
    refused(http.get("/cells", headers={"Host": host}), 403, "forbidden_host", host)
    ok(http.get("/healthz", headers={"Host": host}))


@pytest.mark.parametrize("origin", ["http://other.example", "null", "http://127.0.0.1:1"])
def test_a_foreign_page_is_refused(http, cell_id, origin):
    refused(http.delete(f"/cells/{cell_id}", headers={"Origin": origin}), 403, "forbidden_origin", origin)
    ok(http.get(f"/cells/{cell_id}"))


@pytest.mark.parametrize(
    ("allowed", "cases"),
    [
        (
            "",
            [
                ("http://localhost:8080", "same-origin", True),
                ("http://localhost:8080", "same-site", False),
                ("http://localhost:8080", None, False),
                ("https://other.example", "same-origin", False),
            ],
        ),
        (
            "lab.example",
            [
                ("http://lab.example:8080", None, True),
                ("https://lab.example", "same-origin", True),
                ("https://lab.example:444", "same-site", False),
                ("http://lab.example.other.example", None, False),
            ],
        ),
        (
            "*",
            [
                ("http://lab.example", None, True),
                ("https://a.example", "cross-site", False),
                ("null", None, False),
            ],
        ),
    ],
)
def test_origins_behind_a_proxy_that_replaces_host(app_with, allowed, cases):
    http = app_with(allowed_hosts=allowed)
    for origin, site, accepted in cases:
        headers = {"Origin": origin} | ({"Sec-Fetch-Site": site} if site else {})
        assert http.get("/cells", headers=headers).status_code == (200 if accepted else 403), headers
        assert http.get("/static/console/main.js", headers=headers).status_code == 200


@pytest.mark.parametrize(
    "kind", ["text/plain", "application/x-www-form-urlencoded", "multipart/form-data", None]
)
def test_bodies_that_a_form_can_send_are_refused(http, kind):
    response = http.post(
        "/simulate", content='{"preset": "fig4"}', headers={"Content-Type": kind} if kind else {}
    )
    refused(response, 415, "unsupported_media_type", "expected application/json")


def test_an_open_server_answers_to_its_networks_names(app_with):
    http = app_with(allow_unauthenticated=True, allowed_hosts="adaf.lab.example")
    for host in ("adaf:8000", "adaf.lab.example:8000"):
        ok(http.get("/cells", headers={"Host": host}))
    refused(http.get("/cells", headers={"Host": "other.example"}), 403, "forbidden_host")
