"""The console while its server stops, hangs, returns and asks for a key."""

import signal
from contextlib import ExitStack
from pathlib import Path

import pytest

from adaf_client import Client
from benchmarks.drills.postgres import free_port
from benchmarks.drills.proxies import nginx, program
from tests.console.pages import PHONE, expect, field, run
from tests.live import live_server

EXAMPLE = (Path(__file__).parents[2] / "deploy/nginx.conf").read_text()


def shows(pages, header, output):
    for page in pages:
        expect(page.locator("#server")).to_contain_text(header)
        expect(page.locator("#output")).to_contain_text(output, use_inner_text=True)


@pytest.mark.skipif(not program("nginx"), reason="nginx is not installed")
def test_the_header_and_the_output_follow_an_outage_directly_and_behind_nginx(visit, lab):
    port = free_port()
    site = EXAMPLE.replace(":8000", f":{port}").replace(":8080", ":PORT")
    with ExitStack() as stack:
        proxy = stack.enter_context(nginx(site))
        with live_server(env={"ADAF_PORT": str(port)}) as first:
            pages = direct, proxied = visit(first.url), visit(f"{proxy}/adaf")
            shows(pages, "Ready", "See a cell")

            first.process.send_signal(signal.SIGSTOP)
            try:
                direct.get_by_role("button", name="Run").click()
                shows(pages, "Not answering", "The server is not answering")
                expect(direct.locator("#output")).to_have_attribute("data-state", "loading")
                direct.get_by_role("button", name="Cancel").click()
                expect(direct.get_by_role("alert")).to_contain_text("The server is not answering")
            finally:
                first.process.send_signal(signal.SIGCONT)
            shows(pages, "Ready", "The server is back")

        # With no run to find it out.
        shows(pages, "Cannot be reached", "The server cannot be reached")
        run(proxied, "error")
        shows([proxied], "Cannot be reached", "A proxy answered in the server's place, with HTTP 502")

        # The pages are held, so that they find the cell already there.
        for page in pages:
            page.route("**/readyz", lambda route: route.abort())
        second = stack.enter_context(live_server(env={"ADAF_PORT": str(port)}))
        stack.enter_context(Client(second.url)).put_cell("new", lab.made.cell)
        for page in pages:
            page.unroute("**/readyz")
        shows(pages, "Ready", "The server is back")
        for page in pages:
            expect(page.locator("#stored-cells")).to_have_text("new")
        field(proxied, "Antennas").fill("32")
        run(proxied)


def test_a_request_that_is_cut_off_is_not_blamed_on_a_server_that_answers(visit):
    page = visit()
    page.route("**/simulate", lambda route: route.fulfill(status=504, body="Gateway Time-out"))
    run(page, "error")
    shows([page], "Ready", "HTTP 504. The server answers now")


def test_a_cancelled_run_drops_its_request_and_shows_no_result(visit):
    page = visit()
    page.route("**/inspect", lambda route: None)
    with page.expect_request("**/inspect"):
        page.get_by_role("button", name="Run").click()
    with page.expect_event("requestfailed", lambda request: request.url.endswith("/inspect")):
        page.keyboard.press("Escape")
    shows([page], "Ready", "The run was cancelled")
    expect(page.get_by_role("button", name="Run")).to_be_focused()


def test_a_wrong_key_reads_differently_from_none_and_is_in_view_on_a_phone(visit):
    with live_server(env={"ADAF_API_KEYS": "test-key"}, wait_until_ready=False) as keyed:
        page = visit(keyed.url)
        page.set_viewport_size(PHONE)
        key, refusal = page.get_by_label("API key"), page.locator("#key-refusal")
        expect(page.get_by_role("alert")).to_contain_text("needs an API key")
        expect(refusal).to_contain_text("needs an API key")
        expect(key).to_be_focused()
        for wrong in ("wrong", "clé"):
            key.fill(wrong)
            run(page, "error")
            expect(page.get_by_role("alert")).to_contain_text("refused this API key")
            expect(refusal).to_contain_text("refused this API key")
            expect(refusal).to_be_in_viewport(ratio=1)
        key.fill("test-key")
        page.keyboard.press("Enter")
        expect(page.locator("#empty")).to_be_visible()
        expect(refusal).to_be_hidden()
        expect(page.locator("#stored-cells")).to_have_text("none yet")
