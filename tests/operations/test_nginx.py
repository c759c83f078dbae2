"""The service behind a real nginx: the example in deploy/, and a bare proxy_pass."""

import json
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import httpx
import numpy as np
import pytest

from adaf.api.settings import Settings
from adaf_client import ApiError, Client
from benchmarks.drills.common import connect, ok, workload
from benchmarks.drills.proxies import nginx, program
from tests.console.conftest import browser  # noqa: F401
from tests.live import live_server

pytestmark = pytest.mark.skipif(not program("nginx"), reason="nginx is not installed")

EXAMPLE = (Path(__file__).parents[2] / "deploy/nginx.conf").read_text()
LIMIT = f"client_max_body_size {Settings.max_body_bytes // 2**20}m;"


@pytest.fixture(scope="module")
def server():
    with live_server(env={"ADAF_ALLOWED_HOSTS": "lab.example"}) as server:
        yield server


@pytest.fixture(scope="module")
def example(server):
    site = EXAMPLE.replace("127.0.0.1:8000", server.url.removeprefix("http://")).replace(":8080", ":PORT")
    with nginx(site) as url:
        yield f"{url}/adaf"


@pytest.fixture(scope="module")
def bare(server):
    with nginx(f"server {{ listen 127.0.0.1:PORT; location / {{ proxy_pass {server.url}; }} }}") as url:
        yield url


@pytest.fixture(params=["example", "bare"])
def proxy(request):
    return request.getfixturevalue(request.param)


def test_the_sdk_sends_a_frame_past_the_default_limit_of_nginx(example):
    with Client(example) as client:
        made = client.simulate(scenario={"aoa_deg": [60, 120], "num_antennas": 64}, snr_db=20, num_blocks=40)
        assert made.frame.nbytes > 2**20
        client.put_cell("large", made.cell)
        found = client.detect("large", made.frame, method="adaf")
    np.testing.assert_allclose([user.cfo for user in found.users], made.truth.cfo, atol=0.01)


def test_a_stream_passes_and_a_proxy_that_drops_the_upgrade_is_named(example, bare):
    with Client(example) as client, client.pusch_stream() as stream:
        (result,) = stream.map([client.simulate_pusch("nr-terrestrial", snr_db=20).request])
    assert all(user.crc_ok for user in result.users)
    with Client(bare) as client, pytest.raises(ApiError, match="proxy must pass on"), client.pusch_stream():
        pass


def test_a_body_past_the_services_limit_gets_a_problem_document(example):
    assert LIMIT in EXAMPLE
    address = httpx.URL(example)
    with closing(HTTPConnection(address.host, address.port, timeout=60)) as connection:
        connection.request("POST", "/adaf/detect", headers={"Content-Length": Settings.max_body_bytes + 1})
        reply = connection.getresponse()
        assert (reply.status, reply.getheader("Content-Type")) == (413, "application/problem+json")
        assert json.load(reply)["code"] == "limit_exceeded"


def test_ids_and_etags_pass_unchanged(example):
    cell = workload().cell
    with connect(example) as http:
        etag = http.put("/cells/a%20%3F", json=cell).headers["etag"]
        user = {"pilot": {"kind": "qpsk", "seed": 7}}
        ok(http.put("/cells/a%20%3F/users/x%2F%2Fy", json=user, headers={"If-Match": etag}))
        assert http.delete("/cells/a%20%3F%2Fusers%2Fu0").status_code == 422
        assert [user["user_id"] for user in ok(http.get("/cells/a%20%3F"))["users"]] == ["u0", "u1", "x//y"]
        assert len(ok(http.get("/cells?limit=1"))["cells"]) == 1
        assert httpx.get(example, trust_env=False).headers["location"] == f"{example}/"


def test_an_allowed_name_works_and_another_does_not(proxy):
    with connect(proxy) as http:
        for name, status in (("lab.example:8080", 200), ("other.example:8080", 403)):
            headers = {"Host": name, "Origin": f"http://{name}"}
            assert http.post("/simulate", json={"preset": "fig4"}, headers=headers).status_code == status


@pytest.fixture
def page(browser, proxy):  # noqa: F811
    with browser.new_context() as context:
        context.set_default_timeout(60_000)
        context.route(lambda url: not url.startswith(f"{proxy}/"), lambda route: route.abort())
        yield context.new_page()


def test_the_console_runs(page, proxy):
    page.goto(f"{proxy}/")
    with page.expect_response(f"{proxy}/inspect") as inspected:
        page.get_by_role("button", name="Run", exact=True).click()
    assert inspected.value.status == 200


def test_try_it_out_calls_the_service(page, proxy):
    page.goto(f"{proxy}/docs#/cells/list_cells")
    page.get_by_role("button", name="Try it out").click()
    with page.expect_request(lambda request: "/cells" in request.url) as sent:
        page.get_by_role("button", name="Execute").click()
    assert sent.value.url == f"{proxy}/cells?limit=100"
    assert sent.value.response().status == 200
    page.locator(".curl-command", has_text=f"{proxy}/cells").wait_for()  # It is drawn a moment later.
