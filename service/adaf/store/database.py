"""Connections and transactions, with every failure turned into `StoreUnavailable`."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection, PoolProxiedConnection, Select, delete, insert
from sqlalchemy.exc import DBAPIError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from adaf.phy.errors import InputError
from adaf.store import migrations
from adaf.store.backends import WAIT_SECONDS, Scope, open_backend
from adaf.store.errors import StoreUnavailable
from adaf.store.schema import FORMAT, probes
from adaf.store.urls import describe_url, parse_url

# A commit this recent shows that writes work, so frequent checks cost the disk little.
_PROOF_SECONDS = 1.0
_PROBE_WAIT_SECONDS = 0.2
_MAX_PROBE_BYTES = 8 * 2**20


class Database:
    def __init__(self, url: str | None, *, read_only: bool = False) -> None:
        parsed = parse_url(url)
        self.description, self._read_only = describe_url(parsed), read_only
        self._backend = open_backend(parsed)
        self._engine = self._backend.engine
        # Writers queue here, where waiting is fair and holds no connection that a reader could use.
        self._turns = [threading.Lock() for _ in range(self._backend.max_writers)]
        self._faults = (DBAPIError, self._engine.dialect.loaded_dbapi.Error, PoolTimeout, OSError)
        # Borrowing a connection from the pool takes longer than a quick query does.
        self._spare: list[PoolProxiedConnection] = []
        self._opened = False
        self._proved_at = -_PROOF_SECONDS
        self._refused_bytes = 0

    def close(self) -> None:
        self._return_spares()
        self._engine.dispose()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Lend a connection on which each statement sees the latest commit."""
        if self._read_only and not self._backend.may_exist():
            raise self._no_store()
        try:
            with self._engine.connect() as connection:
                if not self._opened:
                    self._open(connection)
                yield connection
        except self._faults as error:
            raise self._failure(error) from error

    def quick_scalar(self, query: Select[str]) -> Callable[[str], str | None]:
        """Compile a query of one parameter to run straight on the driver, for the hot path."""
        compiled = query.compile(self._engine)
        text, (name,) = str(compiled), compiled.params

        def run(value: str) -> str | None:
            if not self._opened:
                with self.read() as connection:
                    return connection.scalar(query, {name: value})
            try:
                driver, found = self._borrow(), None
                try:
                    cursor = driver.cursor()
                    cursor.execute(text, (value,) if compiled.positional else {name: value})
                    found = cursor.fetchall()
                finally:
                    if found is not None and self._backend.lasting:
                        self._spare.append(driver)
                    else:
                        # The pool would try to reset a dead connection, and log a traceback.
                        if getattr(driver, "closed", False):
                            driver.invalidate()
                        driver.close()
            except self._faults as error:
                raise self._failure(error) from error
            return found[0][0] if found else None

        return run

    @contextmanager
    def write(self, scope: Scope, name: str = "") -> Iterator[Connection]:
        """Run one transaction under a lock that all replicas honour."""
        if self._read_only:
            raise StoreUnavailable("the store was opened only for reading")
        turn = self._turns[hash(name) % len(self._turns)]
        if not turn.acquire(timeout=WAIT_SECONDS):
            raise StoreUnavailable(f"the store is busy: a write waited {WAIT_SECONDS} s for its turn")
        try:
            with self.read() as connection, self._transaction(connection, alone=scope is Scope.STORE):
                # A later release may have upgraded the store since it was opened.
                migrations.checked_format(connection)
                if scope is not Scope.STORE:
                    self.lock(connection, scope, name)
                yield connection
            self._proved_at = time.monotonic()
        finally:
            turn.release()

    def lock(self, connection: Connection, scope: Scope, name: str = "") -> None:
        self._backend.lock(connection, scope, name)

    def note_refused(self, size: int) -> None:
        """Make `check` fail until a write of `size` bytes can commit."""
        self._refused_bytes = max(self._refused_bytes, min(size, _MAX_PROBE_BYTES))

    def check(self) -> None:
        """Raise a `StoreError` unless the store can be read and written."""
        with self.read() as connection:
            migrations.checked_format(connection)
            self._backend.check_room()
            stale = self._refused_bytes or time.monotonic() - self._proved_at >= _PROOF_SECONDS
            if stale and not self._read_only:
                self._probe(connection)

    def _borrow(self) -> PoolProxiedConnection:
        try:
            return self._spare.pop()
        except IndexError:
            pass
        return self._engine.raw_connection()

    def _return_spares(self) -> None:
        with suppress(IndexError):
            while True:
                self._spare.pop().close()

    def _probe(self, connection: Connection) -> None:
        """Commit some filler, without queueing: one long import must not make every replica unready."""
        try:
            self._backend.begin(connection, WAIT_SECONDS if self._refused_bytes else _PROBE_WAIT_SECONDS)
            connection.execute(delete(probes))
            # Random, because PostgreSQL compresses.
            connection.execute(insert(probes), {"filler": os.urandom(self._refused_bytes or 16)})
            connection.commit()
        except OperationalError as error:
            if self._refused_bytes or not self._backend.is_busy(error):
                raise
        self._refused_bytes, self._proved_at = 0, time.monotonic()

    @contextmanager
    def _transaction(self, connection: Connection, *, alone: bool) -> Iterator[None]:
        self._backend.begin(connection)
        self._backend.lock(connection, Scope.STORE, shared=not alone)
        # After an exception the connection rolls back as it returns to the pool.
        yield
        connection.commit()

    def _open(self, connection: Connection) -> None:
        found = migrations.stored_format(connection)
        if not self._read_only:
            self._backend.prepare(connection)
            if found != FORMAT:
                self._upgrade(connection)
        elif found is None:
            raise self._no_store()
        self._opened = True

    def _upgrade(self, connection: Connection) -> None:
        with self._transaction(connection, alone=True):
            # Another replica may have held the lock first.
            if migrations.stored_format(connection) != FORMAT:
                migrations.upgrade(connection)

    def _no_store(self) -> InputError:
        return InputError("no_store", f"there is no store at {self.description}; name one with --database")

    def _failure(self, error: BaseException) -> StoreUnavailable:
        # What comes back may be another database: restored, or empty.
        self._opened = False
        self._proved_at = -_PROOF_SECONDS
        first_line = str(getattr(error, "orig", error)).strip().partition("\n")[0]
        return StoreUnavailable(f"the store is unavailable: {first_line}")
