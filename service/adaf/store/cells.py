"""The cell store: one code path over SQLite and PostgreSQL, shared by any number of processes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

from sqlalchemy import Connection

from adaf.phy.errors import InputError, check_integer, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import User
from adaf.phy.training.covariances import DEFAULT_FORGETTING, Observation, blend
from adaf.store import codec, rows
from adaf.store.backends import Scope
from adaf.store.cache import ReceiverCache
from adaf.store.database import Database
from adaf.store.errors import StoreUnavailable
from adaf.store.receipts import Idempotency, find_receipt, write_receipt
from adaf.store.records import CellSummary, Page, StoredCell, Trained, TrainedUser, Written
from adaf.store.rules import check_cell_id, check_preconditions, inherit_training, unknown_cell

__all__ = ["CellStore", "CellSummary", "Idempotency", "Page", "StoredCell", "Trained", "Written"]

DEFAULT_MAX_CELLS = 10_000


@dataclass
class _Edit:
    """One cell under its lock. `stored` is its latest version, or None if it does not exist."""

    connection: Connection
    cell_id: str
    stored: StoredCell | None
    size: int = 0

    def existing(self, if_match: str | None) -> Cell:
        if self.stored is None:
            raise unknown_cell(self.cell_id)
        check_preconditions(self.stored.etag, if_match)
        return self.stored.cell

    def save(self, cell: Cell) -> StoredCell:
        self.size = codec.array_bytes(cell)
        self.stored = rows.write_cell(self.connection, self.cell_id, cell, self.stored)
        return self.stored


class CellStore:
    """Cells by id, each with a version that every write raises by 1. Threads may share a store.

    `url` is sqlite:///FILE or postgresql://...; None is a file in the user's data folder. Nothing connects
    until the first call. Bad input raises `InputError` and changes nothing; a database that fails raises
    `StoreUnavailable`. `if_match` and `if_none_match` take the values of the HTTP headers. With `read_only`,
    the store must exist, and is read in the format that it has.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        read_only: bool = False,
        max_cells: int = DEFAULT_MAX_CELLS,
        cache_entries: int = 64,
        cache_bytes: int = 512 * 2**20,
    ) -> None:
        self._database = Database(url, read_only=read_only)
        self._latest_etag = self._database.quick_scalar(rows.ETAG)
        self._cache = ReceiverCache(cache_entries, cache_bytes)
        self._max_cells = max_cells

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def description(self) -> str:
        """The URL without its password or options."""
        return self._database.description

    def close(self) -> None:
        self._database.close()

    def check(self) -> None:
        """Create or upgrade the store if need be, and prove that it can be read and written."""
        self._database.check()

    def get(self, cell_id: str) -> StoredCell:
        """Return the latest version. Every call asks the database which that is."""
        check_cell_id(cell_id)
        if (etag := self._latest_etag(cell_id)) and (cached := self._cache.find(cell_id, etag)):
            return cached
        with self._database.read() as connection:
            stored = self._latest(connection, cell_id)
        if stored is None:
            raise unknown_cell(cell_id)
        return stored

    def page(self, *, after: str | None = None, limit: int = 100) -> Page:
        check_integer("limit", limit, 1, 10**6)
        if after:
            check_cell_id(after, "after")
        with self._database.read() as connection:
            found = rows.read_summaries(connection, after or "", limit + 1)
        return Page(tuple(found[:limit]), found[limit - 1].cell_id if len(found) > limit else None)

    def put(
        self, cell_id: str, cell: Cell, *, if_match: str | None = None, if_none_match: str | None = None
    ) -> Written:
        """Create or replace a cell. Users whose angles and array are as stored keep their training."""
        with self._edit(cell_id) as edit:
            old = edit.stored
            check_preconditions(old.etag if old else None, if_match, if_none_match)
            if old is None:
                self._admit_cell(edit.connection)
                return Written(edit.save(cell), created=True)
            cell, warnings = inherit_training(old.cell, cell)
            return Written(edit.save(cell), False, warnings)

    def put_user(
        self,
        cell_id: str,
        user: User,
        *,
        if_match: str | None = None,
        admit: Callable[[Cell], None] | None = None,
    ) -> Written:
        """Replace a user in its place, or add it last. `admit` may raise to refuse the resulting cell."""
        with self._edit(cell_id) as edit:
            old = edit.existing(if_match)
            users = {other.user_id: other for other in old.users} | {user.user_id: user}
            cell, warnings = inherit_training(old, replace(old, users=[*users.values()]))
            if admit:
                admit(cell)
            return Written(edit.save(cell), len(users) > len(old.users), warnings)

    def delete_user(self, cell_id: str, user_id: str, *, if_match: str | None = None) -> Written:
        with self._edit(cell_id) as edit:
            old = edit.existing(if_match)
            users = list(old.users)
            del users[old.user_indices([user_id])[0]]
            return Written(edit.save(replace(old, users=users)), created=False)

    def delete(self, cell_id: str, *, if_match: str | None = None) -> None:
        check_cell_id(cell_id)
        with self._database.write(Scope.CELL, cell_id) as connection:
            etag = rows.read_etag(connection, cell_id)
            if etag is None:
                raise unknown_cell(cell_id)
            check_preconditions(etag, if_match)
            rows.delete_cell(connection, cell_id)
        self._cache.drop(cell_id)

    def train(
        self,
        cell_id: str,
        observe: Callable[[Cell], Observation],
        *,
        forgetting: float = DEFAULT_FORGETTING,
        if_match: str | None = None,
        idempotency: Idempotency | None = None,
    ) -> Trained:
        """Run `observe`, the heavy part, under no lock; then blend its result into the latest version."""
        check_number("forgetting", forgetting, 0, 1)
        seen = self.get(cell_id)
        with self._database.read() as connection:
            if receipt := find_receipt(connection, cell_id, idempotency):
                return receipt
        check_preconditions(seen.etag, if_match)
        observation = observe(seen.cell)
        with self._edit(cell_id) as edit:
            # The first attempt may have finished while its retry was observing.
            if receipt := find_receipt(edit.connection, cell_id, idempotency):
                return receipt
            stored = edit.save(blend(edit.existing(if_match), observation, forgetting))
            users = tuple(TrainedUser(u.user_id, u.aoa_deg, u.angular_spread_deg) for u in stored.cell.users)
            trained = Trained(stored.version, stored.etag, users, tuple(observation.warnings))
            if idempotency:
                write_receipt(edit.connection, cell_id, idempotency, trained)
            return trained

    def dump(self) -> Iterator[tuple[str, Cell]]:
        """Yield every cell, each as one whole version. Writers are not held up."""
        after: str | None = ""
        while after is not None:
            page = self.page(after=after)
            for summary in page.cells:
                with self._database.read() as connection:
                    stored = rows.read_cell(connection, summary.cell_id)
                if stored:
                    yield stored.cell_id, stored.cell
            after = page.next_after

    def restore(self, cells: Iterable[tuple[str, Cell]], *, overwrite: bool = False) -> int:
        """Store cells exactly as given, all of them or none, and return their number."""
        count = 0
        with self._database.write(Scope.STORE) as connection:
            for cell_id, cell in cells:
                check_cell_id(cell_id)
                old = rows.read_cell(connection, cell_id)
                if old is None:
                    self._admit_cell(connection)
                elif not overwrite:
                    raise InputError(
                        "cell_exists",
                        f"cell {cell_id!r} is in the store already, so nothing was imported; "
                        "pass --replace to overwrite it",
                    )
                rows.write_cell(connection, cell_id, cell, old)
                count += 1
        return count

    def _latest(self, connection: Connection, cell_id: str) -> StoredCell | None:
        etag = rows.read_etag(connection, cell_id)
        if etag and (cached := self._cache.find(cell_id, etag)):
            return cached
        if etag and (stored := rows.read_cell(connection, cell_id)):
            return self._cache.keep(stored)
        self._cache.drop(cell_id)
        return None

    @contextmanager
    def _edit(self, cell_id: str) -> Iterator[_Edit]:
        check_cell_id(cell_id)
        edit = None
        try:
            with self._database.write(Scope.CELL, cell_id) as connection:
                edit = _Edit(connection, cell_id, self._latest(connection, cell_id))
                yield edit
        except StoreUnavailable:
            self._database.note_refused(edit.size if edit else 0)
            raise
        if edit.stored:
            self._cache.keep(edit.stored)

    def _admit_cell(self, connection: Connection) -> None:
        self._database.lock(connection, Scope.CELL_COUNT)
        if (count := rows.count_cells(connection)) >= self._max_cells:
            raise InputError(
                "too_many_cells",
                f"the store holds {count} cells; expected fewer than the limit of {self._max_cells} "
                "(ADAF_MAX_CELLS) before another is added",
            )
