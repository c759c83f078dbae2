import itertools
from contextlib import ExitStack

import httpx
import pytest

from adaf.api.app import create_app
from adaf.api.settings import Settings
from adaf_client import Client
from benchmarks.drills.common import serving
from tests.api.helpers import SMALL, ok
from tests.live import live_server

_names = itertools.count()


@pytest.fixture(scope="session")
def server():
    with live_server() as server:
        yield server


@pytest.fixture(scope="session")
def http(server):
    with httpx.Client(base_url=server.url, timeout=120, trust_env=False) as client:
        yield client


@pytest.fixture(scope="session")
def sdk(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture(scope="session")
def made(http):
    """A small simulation, as JSON."""
    return ok(http.post("/simulate", json={"scenario": SMALL, "snr_db": 20, "num_blocks": 3}))


@pytest.fixture
def cell_id(http, made):
    """A fresh copy of that simulation's cell."""
    name = f"cell-{next(_names)}"
    ok(http.put(f"/cells/{name}", json=made["cell"]))
    return name


@pytest.fixture
def app_with(tmp_path):
    """Start a server with other settings in this process, where it is quick and can be patched."""
    with ExitStack() as stack:

        def start(**settings):
            app = create_app(Settings(**{"database": f"sqlite:///{tmp_path / 'cells.db'}"} | settings))
            url = stack.enter_context(serving(app))
            return stack.enter_context(httpx.Client(base_url=url, timeout=120, trust_env=False))

        yield start
