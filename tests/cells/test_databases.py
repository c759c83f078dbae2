"""Databases as they are really run: tuned for speed, pooled, locked, busy, and on several hosts."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from psycopg.conninfo import conninfo_to_dict

from adaf.store import database
from adaf.store.backends import open_backend
from adaf.store.cells import CellStore
from adaf.store.errors import StoreUnavailable
from adaf.store.urls import parse_url
from benchmarks.drills.postgres import Postgres, postgres_programs
from benchmarks.drills.proxies import pgbouncer, program
from tests.cells.helpers import connected, contents, grid_cell, plain_cell, refused, sql, together


@pytest.fixture(scope="module")
def server():
    """It commits without waiting for the disk, and then writes nothing for ten seconds."""
    if not postgres_programs():
        pytest.skip("PostgreSQL is not installed")
    with Postgres(synchronous_commit="off", wal_writer_delay="10s", bgwriter_delay="10s") as server:
        yield server


def test_a_write_survives_a_crash_though_the_server_commits_asynchronously(server):
    with CellStore(server.url) as store:
        for _ in range(3):
            etag = store.put("crash", plain_cell()).stored.etag
        server.stop()
        server.start()
        assert store.get("crash").etag == etag


@pytest.mark.parametrize(("chosen", "used"), [("off", "on"), ("remote_apply", "remote_apply")])
def test_a_commit_level_is_only_ever_raised(server, chosen, used):
    backend = open_backend(parse_url(f"{server.url}?options=-csynchronous_commit%3D{chosen}"))
    with backend.engine.connect() as connection:
        backend.begin(connection)
        assert connection.exec_driver_sql("SHOW synchronous_commit").scalar() == used
    backend.engine.dispose()


def test_sqlite_asks_the_drive_to_flush(tmp_path):
    url = f"sqlite:///{tmp_path}/cells.db"
    assert (sql(url, "PRAGMA synchronous"), sql(url, "PRAGMA fullfsync")) == ([(2,)], [(1,)])


@pytest.mark.skipif(not program("pgbouncer"), reason="PgBouncer is not installed")
def test_replicas_work_through_pgbouncer_in_transaction_mode(server):
    def work(index):
        with CellStore(url) as store:
            # psycopg would prepare a statement on its sixth use.
            for _ in range(8):
                store.put("pooled", grid_cell())
                store.check()
                assert contents(store.get("pooled").cell) == contents(grid_cell())

    with pgbouncer(server) as url, CellStore(url) as store:
        assert together(4, work) == [None] * 4
        assert store.get("pooled").version == 32
        # Clashes of names depend on timing, so also look on each of the server's connections.
        for _ in range(8):
            store.get("pooled")
            assert sql(url, "SELECT name FROM pg_prepared_statements") == []


def test_reads_that_give_up_on_a_locked_table_leave_no_connection_behind(server, monkeypatch):
    count = "SELECT count(*), count(*) FILTER (WHERE wait_event_type = 'Lock') FROM pg_stat_activity"

    def read(_):
        for _ in range(3):
            with pytest.raises(StoreUnavailable, match="locked"):
                store.get("locked")

    with CellStore(f"{server.url}?application_name=reader") as store:
        store.put("locked", plain_cell())
        with connected(server.url) as other, monkeypatch.context() as patch:
            other.exec_driver_sql("BEGIN; LOCK TABLE adaf_cells")
            patch.setattr("adaf.store.psycopg_connection._SILENCE_SECONDS", 0.5)
            patch.setattr("adaf.store.psycopg_connection._CANCEL_SECONDS", 30)
            together(4, read)
            ((connections, waiting),) = sql(server.url, f"{count} WHERE application_name = 'reader'")
        assert (connections <= 4, waiting) == (True, 0)
        assert store.get("locked").version == 1


def test_replicas_stay_ready_during_an_import(store, replica, monkeypatch):
    monkeypatch.setattr(database, "_PROOF_SECONDS", 0)
    store.put("old", plain_cell())
    begun, finish = threading.Event(), threading.Event()

    def slowly():
        yield "new", plain_cell()
        begun.set()
        assert finish.wait(120)

    with ThreadPoolExecutor() as pool:
        imported = pool.submit(replica().restore, slowly())
        try:
            assert begun.wait(120)
            written = pool.submit(store.put, "old", plain_cell())
            for ready in (store, replica(), store):
                ready.check()
                assert [(cell.cell_id, cell.version) for cell in ready.page().cells] == [("old", 1)]
        finally:
            finish.set()
        assert (imported.result(), written.result().stored.version) == (1, 2)


def test_a_replica_that_hangs_in_its_probe_leaves_the_others_ready(server, monkeypatch):
    monkeypatch.setattr(database, "_PROOF_SECONDS", 0)
    with CellStore(server.url) as store, connected(server.url) as hung:
        store.check()
        hung.exec_driver_sql("BEGIN; DELETE FROM adaf_probes")
        store.check()
        assert store.put("probed", plain_cell()).created


def test_a_database_that_takes_no_writes_is_not_ready(server):
    with CellStore(server.url) as store:
        store.check()
    with (
        CellStore(f"{server.url}?options=-cdefault_transaction_read_only%3Don") as store,
        pytest.raises(StoreUnavailable, match="read-only"),
    ):
        store.check()


def test_of_several_hosts_the_one_that_takes_writes_is_used(server):
    with socket.socket() as dead, Postgres(default_transaction_read_only="on") as standby:
        dead.bind(("127.0.0.1", 0))
        hosts = ",".join(f"127.0.0.1:{port}" for port in (dead.getsockname()[1], standby.port, server.port))
        with CellStore(f"postgresql://adaf:secret@{hosts}/postgres") as store:
            etag = store.put("hosts", plain_cell()).stored.etag
            assert str(server.port) in store.description
            assert "secret" not in store.description
    with CellStore(server.url) as store:
        assert store.get("hosts").etag == etag


@pytest.mark.parametrize(
    "text",
    [
        "postgresql://me:a,b%40c@one:1,two:2/db?sslmode=require",
        "postgres://one,two/db",
        "postgresql://one:1,two?dbname=db",
        "postgresql://me@[::1]:1,[::2],three:3/db?target_session_attrs=any",
        "postgresql:///db?host=one,two&port=1,2",
        f"postgresql://{quote('/run/my sockets', safe='')}:1/db",
    ],
)
def test_a_url_means_what_it_means_to_libpq(text):
    """Nothing connects here."""
    engine = open_backend(parse_url(text)).engine
    ours, theirs = engine.dialect.create_connect_args(engine.url)[1], conninfo_to_dict(text)
    assert {name: str(ours[name]) for name in theirs} == theirs


@pytest.mark.parametrize("rest", ["one:1,two:x/db", "one:1:2,two/db", "/db?host=one,two&port=1,2,3"])
def test_a_bad_list_of_hosts_is_refused(rest):
    with refused("invalid_database", "^(?!.*secret).*expected sqlite:///"):
        CellStore(f"postgresql://me:secret@{rest}")
