"""Opening stores: new, old, and from the future.

The files in `format_1` and `format_2` are frozen. Every release must open them, so never write them again.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from adaf.store import migrations, schema
from adaf.store.archive import read_archive
from adaf.store.cells import CellStore, Idempotency
from adaf.store.errors import IncompatibleStore
from tests.cells.helpers import (
    connected,
    contents,
    grid_cell,
    load_frozen,
    observed,
    plain_cell,
    refused,
    sql,
    together,
)

FROZEN = Path(__file__).with_name("format_1")


def test_the_migrations_build_the_declared_schema(store, url):
    store.check()
    with connected(url) as connection:
        context = MigrationContext.configure(connection, opts={"version_table": schema.FORMAT_TABLE})
        assert context.get_current_revision() == schema.FORMAT
        assert compare_metadata(context, schema.metadata) == []


def test_replicas_that_start_together_migrate_once(replica, url):
    stores = [replica() for _ in range(6)]
    assert together(6, lambda i: stores[i].put(f"c{i}", plain_cell()).created) == [True] * 6
    assert sql(url, "SELECT * FROM adaf_format") == [(schema.FORMAT,)]


def test_a_migration_that_fails_leaves_nothing_behind(store, url, monkeypatch):
    upgrade = migrations.upgrade
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "upgrade", lambda connection: (upgrade(connection), 1 / 0))
        with pytest.raises(ZeroDivisionError):
            store.check()
    with connected(url) as connection:
        assert migrations.stored_format(connection) is None
    assert store.put("a", plain_cell()).created


def test_a_newer_store_is_refused_by_new_and_by_running_replicas(store, replica, url):
    store.put("a", plain_cell())
    sql(url, "UPDATE adaf_format SET version_num = '99'")
    for refusing in (replica(), store):
        with pytest.raises(IncompatibleStore, match="format 99"):
            refusing.check()
        with pytest.raises(IncompatibleStore):
            refusing.put("a", plain_cell())
        with pytest.raises(IncompatibleStore):
            refusing.delete("a")
    assert sql(url, "SELECT version, version_num FROM adaf_cells, adaf_format") == [(1, "99")]


def test_a_newer_sqlite_file_keeps_every_byte(tmp_path):
    path = tmp_path / "cells.db"
    sql(f"sqlite:///{path}", "CREATE TABLE adaf_format AS SELECT '99' AS version_num")
    before = path.read_bytes()
    with CellStore(f"sqlite:///{path}") as store, pytest.raises(IncompatibleStore):
        store.check()
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def check_frozen(cell):
    expected = np.load(FROZEN / "expected.npz")
    assert (cell.num_antennas, cell.num_subcarriers, cell.num_taps, cell.cp_length) == (8, 32, 3, 4)
    assert (cell.subcarrier_spacing_hz, cell.antenna_spacing, cell.first_tap) == (30e3, 0.45, -1)
    assert (cell.modulation, cell.active_subcarriers) == ("qpsk", tuple(range(-14, 14)))
    assert [user.user_id for user in cell.users] == ["u0", "u1", "idle ü"]
    np.testing.assert_array_equal([user.pilot for user in cell.users], expected["pilots"])
    *trained, idle = cell.users
    np.testing.assert_array_equal([user.sector for user in trained], expected["sectors"])
    np.testing.assert_array_equal([user.training.covariance for user in trained], expected["covariances"])
    np.testing.assert_array_equal([user.training.weight for user in trained], expected["weights"])
    assert (idle.sector, idle.training) == (None, None)


def test_a_format_1_store_opens_and_then_keeps_grids(url, replica):
    load_frozen(url, 1)
    store = replica()
    stored = store.get("frozen")
    check_frozen(stored.cell)
    receipt = store.train("frozen", observed, idempotency=Idempotency("key", "body"))
    assert (receipt.replayed, receipt.version, receipt.etag) == (True, 2, stored.etag)
    assert store.delete_user("frozen", "idle ü").stored.version == 3
    store.put("grid", grid_cell())
    assert contents(replica().get("grid").cell) == contents(grid_cell())
    assert sql(url, "SELECT * FROM adaf_format") == [(schema.FORMAT,)]


def test_an_upgrade_that_fails_leaves_format_1(url, replica, monkeypatch):
    load_frozen(url, 1)
    upgrade = migrations.upgrade
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "upgrade", lambda connection: (upgrade(connection), 1 / 0))
        with pytest.raises(ZeroDivisionError):
            replica().check()
    assert sql(url, "SELECT * FROM adaf_format") == [("1",)]
    assert len(sql(url, "SELECT * FROM adaf_users")[0]) == 4
    stores = [replica() for _ in range(4)]
    for stored in together(4, lambda i: stores[i].get("frozen")):
        check_frozen(stored.cell)


def test_a_format_2_store_opens(url, replica):
    load_frozen(url, 2)
    store = replica()
    check_frozen(store.get("frozen").cell)
    assert contents(store.get("grid").cell) == contents(grid_cell())
    assert store.train("frozen", observed, idempotency=Idempotency("key", "body")).replayed


def test_a_format_2_archive_opens():
    cells = dict(read_archive(FROZEN.with_name("format_2") / "cells.adaf"))
    check_frozen(cells.pop("frozen"))
    assert {name: contents(cell) for name, cell in cells.items()} == {"grid": contents(grid_cell())}


def test_a_format_1_archive_opens():
    ((cell_id, cell),) = read_archive(FROZEN / "cells.adaf")
    assert cell_id == "frozen"
    check_frozen(cell)


@pytest.mark.skipif(sys.platform != "linux", reason="the data folder is set here as on Linux")
def test_the_default_store_is_in_the_data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "what? 100%"))
    with CellStore() as store:
        store.put("a", plain_cell())
    assert (tmp_path / "what? 100%" / "adaf" / "cells.db").is_file()
    with CellStore() as store:
        assert contents(store.get("a").cell) == contents(plain_cell())


@pytest.mark.parametrize(
    "text",
    [
        "cells.db",
        "mysql://me:secret@localhost/x",
        "postgresql://me:secret@localhost:x/",
        "sqlite://",
        "sqlite://a.db",
    ],
)
def test_a_bad_url_is_named_without_its_password(text):
    with refused("invalid_database", "^(?!.*secret).*expected sqlite:///"):
        CellStore(text)


def test_a_missing_driver_says_how_to_install_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "adaf.store.psycopg_connection", raising=False)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with refused("invalid_database", r"pip install.*\[postgres\]"):
        CellStore("postgresql://127.0.0.1/adaf")
