"""A database that fails gives one typed error, and the same store works again afterwards."""

from dataclasses import replace

import numpy as np
import pytest

from adaf.phy.frame.users import Training
from adaf.store.cells import CellStore
from adaf.store.errors import StoreUnavailable
from benchmarks.drills.postgres import Postgres, free_port, postgres_programs
from tests.cells.helpers import connected, contents, observed, plain_cell, trained_cell


@pytest.fixture(scope="module")
def server():
    if not postgres_programs():
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as server:
        yield server


def assert_unavailable(*calls):
    for call in calls:
        with pytest.raises(StoreUnavailable):
            call()


def test_a_stopped_server(server):
    with CellStore(server.url) as store, CellStore(server.url) as idle, CellStore(server.url) as late:
        store.put("a", trained_cell())
        idle.get("a")
        server.stop()
        assert_unavailable(
            store.check, late.check, store.page, lambda: store.get("a"), lambda: store.train("a", observed)
        )
        server.start()
        for recovered in (store, idle, late):
            assert contents(recovered.get("a").cell) == contents(trained_cell())
            recovered.check()


def test_a_frozen_server(server, monkeypatch):
    with CellStore(f"{server.url}?connect_timeout=2") as store:
        store.put("b", plain_cell())
        with server.frozen(), monkeypatch.context() as patch:
            patch.setattr("adaf.store.psycopg_connection._SILENCE_SECONDS", 0.1)
            assert_unavailable(lambda: store.get("b"))
        assert store.train("b", observed).version == 2


def test_a_connection_that_dies_in_a_read_is_dropped_quietly(server, monkeypatch, caplog):
    with CellStore(server.url) as store:
        store.put("c", plain_cell())
        with connected(server.url) as other, monkeypatch.context() as patch:
            other.exec_driver_sql("BEGIN; LOCK TABLE adaf_cells")
            patch.setattr("adaf.store.psycopg_connection._SILENCE_SECONDS", 0.5)
            patch.setattr("psycopg.capabilities.has_cancel_safe", lambda: False)
            assert_unavailable(lambda: store.get("c"))
        assert store.get("c").version == 1
    assert caplog.records == []


def test_a_file_that_cannot_grow(tmp_path):
    resource = pytest.importorskip("resource")
    training = Training(np.eye(512, dtype=np.complex64), 1.0)
    large = replace(plain_cell(), num_antennas=512, users=[replace(plain_cell().users[0], training=training)])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with CellStore(f"sqlite:///{tmp_path}/cells.db") as store:
        store.put("a", trained_cell())
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
        try:
            assert_unavailable(lambda: store.put("a", large), store.check, store.check)
            assert contents(store.get("a").cell) == contents(trained_cell())
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        store.check()
        assert store.put("a", large).stored.version == 2


def test_a_folder_that_cannot_be_made(tmp_path):
    obstacle = tmp_path / "data"
    obstacle.touch()
    with CellStore(f"sqlite:///{obstacle}/cells.db") as store:
        assert_unavailable(store.check)
        obstacle.unlink()
        store.check()


def test_the_password_is_never_shown():
    with CellStore(f"postgresql://me:secret@127.0.0.1:{free_port()}/adaf?password=secret") as store:
        with pytest.raises(StoreUnavailable, match="refused") as caught:
            store.check()
        assert "secret" not in caught.value.detail + store.description
