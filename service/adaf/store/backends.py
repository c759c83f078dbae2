"""All that differs between SQLite and PostgreSQL: connecting, locking, and room on the disk."""

import shutil
import sqlite3
import time
import zlib
from enum import IntEnum
from pathlib import Path
from typing import Protocol

import platformdirs
from sqlalchemy import URL, Connection, Engine, create_engine, event, func, make_url, select
from sqlalchemy.exc import ArgumentError, OperationalError

from adaf.phy.errors import InputError
from adaf.store.errors import StoreUnavailable

# The longest wait for a lock or a connection.
WAIT_SECONDS = 15

_EXPECTED = "expected sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE"


class Scope(IntEnum):
    """What a lock covers. Locks are taken in this order."""

    STORE = 0
    CELL = 1
    CELL_COUNT = 2
    PROBE = 3


class Backend(Protocol):
    """Engines are in autocommit, so that a read is one statement; `begin` opens a write."""

    engine: Engine
    max_writers: int

    def prepare(self, connection: Connection) -> None:
        """Apply the settings that live in the database. Called once its format is known to be ours."""

    def begin(self, connection: Connection) -> None: ...

    def lock(self, connection: Connection, scope: Scope, name: str = "", *, shared: bool = False) -> None:
        """Hold a lock, across all processes, until the transaction ends."""

    def check_room(self) -> None:
        """Raise `StoreUnavailable` if the disk is known to be full."""


def parse_url(url: str | None) -> URL:
    """Check a database URL. None gives the SQLite file in the user's data folder."""
    if not url:
        return URL.create("sqlite", database=str(platformdirs.user_data_path("adaf", False) / "cells.db"))
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        # The text is not quoted, because it may hold a password.
        raise InputError("invalid_database", f"the database is not a URL; {_EXPECTED}") from None
    if parsed.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        return parsed.set(drivername="postgresql")
    if parsed.drivername != "sqlite":
        raise InputError(
            "invalid_database", f"the database URL has scheme {parsed.drivername!r}; {_EXPECTED}"
        )
    if parsed.host or parsed.username or parsed.port or parsed.database in (None, "", ":memory:"):
        raise InputError(
            "invalid_database",
            "the SQLite URL names no file; expected sqlite:///relative/file or sqlite:////absolute/file",
        )
    return URL.create("sqlite", database=str(Path(parsed.database or "").expanduser().absolute()))


def open_backend(url: URL) -> Backend:
    return _SQLite(url) if url.drivername == "sqlite" else _PostgreSQL(url)


class _SQLite:
    max_writers = 1
    _MIN_FREE_BYTES = 2**20

    def __init__(self, url: URL) -> None:
        self._folder = Path(url.database or "").parent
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
        self._folder.mkdir(parents=True, exist_ok=True)

    @staticmethod
    def _configure(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA foreign_keys = ON")
        # An acknowledged write must survive a power cut.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")

    def prepare(self, connection: Connection) -> None:
        # With a write-ahead log, readers never wait. The switch to it ignores the busy time-out.
        deadline = time.monotonic() + WAIT_SECONDS
        while True:
            try:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
                return
            except OperationalError as error:
                if "locked" not in str(error.orig) or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    def begin(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def lock(self, connection: Connection, scope: Scope, name: str = "", *, shared: bool = False) -> None:
        """`begin` has locked the whole file already."""

    def check_room(self) -> None:
        # A small write can still fit inside the log of a full disk, so it proves too little.
        free = shutil.disk_usage(self._folder).free
        if free < self._MIN_FREE_BYTES:
            raise StoreUnavailable(f"the store's disk is full: {free} bytes are free")


class _PostgreSQL:
    max_writers = 4
    # Keeps our advisory locks apart from those of other programs in the database.
    _LOCK_SPACE = int.from_bytes(b"adaf")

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
        self.engine = create_engine(
            url.set(drivername="postgresql+psycopg", query={**defaults, **url.query}),
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            pool_size=10,
            max_overflow=0,
            pool_timeout=WAIT_SECONDS,
            pool_pre_ping=True,
        )
        event.listen(
            self.engine,
            "do_connect",
            lambda _, __, args, options: WatchfulConnection.connect(*args, **options),
        )

    def prepare(self, connection: Connection) -> None:
        """PostgreSQL needs nothing."""

    def begin(self, connection: Connection) -> None:
        # Reads after a lock must see its last holder's commit, and a frozen replica must not keep a lock.
        connection.exec_driver_sql(
            f"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '{WAIT_SECONDS}s'; "
            f"SET LOCAL idle_in_transaction_session_timeout = '{4 * WAIT_SECONDS}s'"
        )

    def lock(self, connection: Connection, scope: Scope, name: str = "", *, shared: bool = False) -> None:
        take = func.pg_advisory_xact_lock_shared if shared else func.pg_advisory_xact_lock
        connection.execute(select(take(self._LOCK_SPACE + scope, zlib.crc32(name.encode()) >> 1)))

    def check_room(self) -> None:
        """The server's disk cannot be seen from here."""
