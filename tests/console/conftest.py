import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from adaf_client import Client
from tests.live import live_server

READ_ONLY = ("/simulate", "/simulate/pusch", "/inspect", "/inspect/cell")
# Without these, Chromium calls home at every start.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="session")
def server():
    with live_server(env={"ADAF_MAX_BODY_BYTES": str(2**22)}) as server:
        yield server


@pytest.fixture(scope="session")
def sdk(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture(scope="session")
def lab(sdk, tmp_path_factory):
    """A small cell's file, a frame of it in a file, and the simulation."""
    made = sdk.simulate(scenario={"aoa_deg": [60, 120], "num_antennas": 8}, snr_db=20, num_blocks=3)
    folder = tmp_path_factory.mktemp("lab")
    (folder / "lab.json").write_text(made.cell.model_dump_json(exclude_unset=True))
    np.save(folder / "rx.npy", made.frame)
    return SimpleNamespace(cell=folder / "lab.json", capture=folder / "rx.npy", made=made)


# Not for the whole session: while Playwright runs, its event loop stops other tests from starting one.
@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("there is no chromium on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    api.expect.set_options(timeout=60_000)
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser, server):
    """Open a page. The test fails on a script error, a dialog, a write or a request to another host."""
    context, faults = browser.new_context(viewport={"width": 1280, "height": 720}), []
    context.set_default_timeout(60_000)

    def open_page(url=server.url, path="/"):
        def refuse(route):
            faults.append(f"outside request: {route.request.url}")
            route.abort()

        def watch(request):
            if request.method != "GET" and request.url.removeprefix(url) not in READ_ONLY:
                faults.append(f"write: {request.method} {request.url}")

        def listen(message):
            # Chromium also logs each refusal by the API, which the page shows.
            refusal = "Failed to load resource" in message.text and "/static/" not in message.location["url"]
            if message.type == "error" and not refusal:
                faults.append(f"logged: {message.text}")

        page = context.new_page()
        page.route(re.compile(f"^(?!{re.escape(url)}/)"), refuse)
        page.on("request", watch)
        page.on("console", listen)
        page.on("pageerror", lambda error: faults.append(f"script error: {error}"))
        page.on("dialog", lambda dialog: (faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.goto(url + path)
        return page

    yield open_page
    context.close()
    assert faults == []
