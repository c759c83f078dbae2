import os
import secrets
from contextlib import ExitStack

import pytest
from sqlalchemy import make_url

from adaf.store.cells import CellStore
from benchmarks.drills.postgres import Postgres, postgres_programs
from tests.cells.helpers import sql


@pytest.fixture(scope="session")
def postgres_url():
    """The server named by ADAF_TEST_POSTGRES, or else a private one."""
    if url := os.environ.get("ADAF_TEST_POSTGRES"):
        yield url
    elif postgres_programs():
        with Postgres() as server:
            yield server.url
    else:
        pytest.skip("PostgreSQL is not installed, and ADAF_TEST_POSTGRES names no server")


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path}/cells.db"
        return
    server, schema = request.getfixturevalue("postgres_url"), f"test_{secrets.token_hex(6)}"
    sql(server, f"CREATE SCHEMA {schema}")
    yield make_url(server).update_query_dict({"options": f"-csearch_path={schema}"}).render_as_string(False)
    sql(server, f"DROP SCHEMA {schema} CASCADE")


@pytest.fixture
def replica(url):
    """Opens a store with its own connections and cache, as another process would."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(CellStore(url, **options))


@pytest.fixture
def store(replica):
    return replica()
