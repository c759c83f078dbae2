"""All that differs between SQLite and PostgreSQL: connecting, locking, and room on the disk."""

import shutil
import sqlite3
import time
import zlib
from enum import IntEnum
from pathlib import Path
from typing import Protocol

from sqlalchemy import URL, Connection, Engine, create_engine, event, func, select
from sqlalchemy.exc import ArgumentError, OperationalError

from adaf.phy.errors import InputError
from adaf.store.errors import StoreUnavailable
from adaf.store.urls import EXPECTED

# The longest wait for a lock or a connection.
WAIT_SECONDS = 15


class Scope(IntEnum):
    """What a lock covers. Locks are taken in this order."""

    STORE = 0
    CELL = 1
    CELL_COUNT = 2


class Backend(Protocol):
    """Engines are in autocommit, so that a read is one statement; `begin` opens a write."""

    engine: Engine
    max_writers: int
    # Whether a connection lives as long as it is kept, so that it needs no check before each use.
    lasting: bool

    def prepare(self, connection: Connection) -> None:
        """Apply the settings that live in the database. Called once its format is known to be ours."""

    def may_exist(self) -> bool:
        """Return False if connecting would create the database."""

    def begin(self, connection: Connection, wait_seconds: float = WAIT_SECONDS) -> None:
        """Open a write that is on disk once committed, and that waits this long for any lock."""

    def is_busy(self, error: OperationalError) -> bool:
        """Return whether the error says only that another writer holds a lock."""

    def lock(self, connection: Connection, scope: Scope, name: str = "", *, shared: bool = False) -> None:
        """Hold a lock, across all processes, until the transaction ends."""

    def check_room(self) -> None:
        """Raise `StoreUnavailable` if the disk is known to be full."""


def open_backend(url: URL) -> Backend:
    return _SQLite(url) if url.drivername == "sqlite" else _PostgreSQL(url)


class _SQLite:
    max_writers, lasting = 1, True
    _MIN_FREE_BYTES = 2**20

    def __init__(self, url: URL) -> None:
        self._file = Path(url.database or "")
        self.engine = create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            pool_size=16,
            max_overflow=-1,
            pool_use_lifo=True,
            connect_args={"timeout": WAIT_SECONDS},
        )
        event.listen(self.engine, "do_connect", self._make_folder)
        event.listen(self.engine, "connect", self._configure)

    def _make_folder(self, *_: object) -> None:
        self._file.parent.mkdir(parents=True, exist_ok=True)

    @staticmethod
    def _configure(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")
        # An acknowledged write must survive a power cut. On macOS, a plain fsync stops at the drive's cache.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA fullfsync = ON")
        connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")

    def prepare(self, connection: Connection) -> None:
        # With a write-ahead log, readers never wait. The switch to it ignores the busy time-out.
        deadline = time.monotonic() + WAIT_SECONDS
        while True:
            try:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
                return
            except OperationalError as error:
                if not self.is_busy(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    def may_exist(self) -> bool:
        return self._file.is_file()

    def begin(self, connection: Connection, wait_seconds: float = WAIT_SECONDS) -> None:
        connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * wait_seconds:.0f}").close()
        try:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        finally:
            connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * WAIT_SECONDS}").close()

    def is_busy(self, error: OperationalError) -> bool:
        return "locked" in str(error.orig)

    def lock(self, connection: Connection, scope: Scope, name: str = "", *, shared: bool = False) -> None:
        """`begin` has locked the whole file already."""

    def check_room(self) -> None:
        # A small write can still fit inside the log of a full disk, so it proves too little.
        free = shutil.disk_usage(self._file.parent).free
        if free < self._MIN_FREE_BYTES:
            raise StoreUnavailable(f"the store's disk is full: {free} bytes are free")


class _PostgreSQL:
    max_writers, lasting = 4, False
    # Keeps our advisory locks apart from those of other programs in the database.
    _LOCK_SPACE = int.from_bytes(b"adaf")
    _LOCK_NOT_AVAILABLE = "55P03"

    def __init__(self, url: URL) -> None:
        try:
            from adaf.store.psycopg_connection import WatchfulConnection
        except ImportError:
            raise InputError(
                "invalid_database",
                'PostgreSQL needs psycopg: run pip install ".[postgres]" in the adaf checkout',
            ) from None
        defaults = {
            "application_name": "adaf",
            "client_encoding": "utf8",
            "connect_timeout": "3",
            "keepalives_idle": "5",
            "keepalives_interval": "2",
            "tcp_user_timeout": str(WAIT_SECONDS * 1000),
        }
        if "," in ",".join(url.normalized_query.get("host", ())):
            # A standby may lag, and takes no writes.
            defaults["target_session_attrs"] = "read-write"
        try:
            self.engine = create_engine(
                url.set(drivername="postgresql+psycopg", query={**defaults, **url.query}),
                isolation_level="AUTOCOMMIT",
                hide_parameters=True,
                pool_size=10,
                max_overflow=0,
                pool_timeout=WAIT_SECONDS,
                pool_pre_ping=True,
                # Behind a transaction pooler, the next statement may reach another server connection.
                connect_args={"prepare_threshold": None},
            )
        except ArgumentError:
            raise InputError(
                "invalid_database", f"the URL's hosts and ports do not fit; {EXPECTED}"
            ) from None
        event.listen(
            self.engine,
            "do_connect",
            lambda _, __, args, options: WatchfulConnection.connect(*args, **options),
        )

    def prepare(self, connection: Connection) -> None:
        """PostgreSQL needs nothing."""

    def may_exist(self) -> bool:
        return True

    def begin(self, connection: Connection, wait_seconds: float = WAIT_SECONDS) -> None:
        # Reads after a lock must see its last holder's commit, and a frozen replica must not keep a lock.
        # Every level of synchronous_commit but "off" waits for the disk, so the others stay as chosen.
        connection.exec_driver_sql(
            f"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '{1000 * wait_seconds:.0f}ms'; "
            f"SET LOCAL idle_in_transaction_session_timeout = '{4 * WAIT_SECONDS}s'; "
            "SELECT set_config('synchronous_commit', 'on', true) "
            "WHERE current_setting('synchronous_commit') = 'off'"
        ).close()

    def is_busy(self, error: OperationalError) -> bool:
        return getattr(error.orig, "sqlstate", None) == self._LOCK_NOT_AVAILABLE

    def lock(self, connection: Connection, scope: Scope, name: str = "", *, shared: bool = False) -> None:
        take = func.pg_advisory_xact_lock_shared if shared else func.pg_advisory_xact_lock
        connection.execute(select(take(self._LOCK_SPACE + scope, zlib.crc32(name.encode()) >> 1)))

    def check_room(self) -> None:
        """The server's disk cannot be seen from here."""
