"""The statements that read and write cells."""

import json
import secrets

from sqlalchemy import Connection, bindparam, delete, func, insert, select, text, update

from adaf.phy.frame.cell import Cell
from adaf.phy.receiver import Receiver
from adaf.store import codec, migrations
from adaf.store.errors import StoreError
from adaf.store.records import CellSummary, StoredCell
from adaf.store.schema import cells, users

_THIS_CELL = cells.c.cell_id == bindparam("id")
ETAG = select(cells.c.etag).where(_THIS_CELL)
# One statement is one snapshot, so a reader needs no transaction.
# The users' columns are not named, because a store that is only read may have an earlier format's.
_WHOLE_CELL = (
    select(cells.c.version, cells.c.etag, cells.c.description, text(f"{users.name}.*"))
    .select_from(cells.outerjoin(users))
    .where(_THIS_CELL)
    .order_by(users.c.position)
)


def read_etag(connection: Connection, cell_id: str) -> str | None:
    etag: str | None = connection.scalar(ETAG, {"id": cell_id})
    return etag


def read_cell(connection: Connection, cell_id: str) -> StoredCell | None:
    found = connection.execute(_WHOLE_CELL, {"id": cell_id}).all()
    # After the read: rows that a later release has rewritten must not be taken for ours.
    migrations.checked_format(connection)
    if not found:
        return None
    arrays = [
        codec.UserArrays._make(getattr(row, name, None) for name in codec.UserArrays._fields)
        for row in found
        if row.pilot is not None
    ]
    try:
        cell = codec.rebuild(json.loads(found[0].description), arrays)
    except (LookupError, TypeError, ValueError) as error:
        raise StoreError(
            f"the stored cell {cell_id!r} is damaged ({error}); delete it, and import it from a backup"
        ) from error
    return StoredCell(cell_id, found[0].version, found[0].etag, Receiver(cell))


def read_summaries(connection: Connection, after: str, limit: int) -> list[CellSummary]:
    columns = [cells.c[name] for name in CellSummary._fields]
    query = select(*columns).where(cells.c.cell_id > after).order_by(cells.c.cell_id).limit(limit)
    return [CellSummary._make(row) for row in connection.execute(query)]


def count_cells(connection: Connection) -> int:
    return connection.execute(select(func.count()).select_from(cells)).scalar_one()


def write_cell(connection: Connection, cell_id: str, cell: Cell, old: StoredCell | None) -> StoredCell:
    """Write the version after `old`. The rows of users that did not change are left alone."""
    version = old.version + 1 if old else 1
    # Versions repeat after a delete or a restore from backup; the random part does not.
    etag = f'"{version}-{secrets.token_hex(8)}"'
    values = {
        "version": version,
        "etag": etag,
        "num_antennas": int(cell.num_antennas),
        "num_subcarriers": int(cell.num_subcarriers),
        "num_users": len(cell.users),
        "description": codec.describe(cell),
    }
    before = old.cell.users if old else ()
    kept = [index for index, (one, other) in enumerate(zip(before, cell.users, strict=False)) if one is other]
    if old:
        connection.execute(update(cells).where(cells.c.cell_id == cell_id), values)
        connection.execute(delete(users).where(users.c.cell_id == cell_id, users.c.position.not_in(kept)))
    else:
        connection.execute(insert(cells), {"cell_id": cell_id, **values})
    changed = [
        {"cell_id": cell_id, "position": index, **codec.pack(user)._asdict()}
        for index, user in enumerate(cell.users)
        if index not in kept
    ]
    if changed:
        connection.execute(insert(users), changed)
    return StoredCell(cell_id, version, etag, Receiver(cell))


def delete_cell(connection: Connection, cell_id: str) -> None:
    connection.execute(delete(cells).where(cells.c.cell_id == cell_id))
