"""Brings a store to today's format with Alembic."""

import threading
from pathlib import Path

from sqlalchemy import Connection, Select, column, inspect, select, table

from adaf.store.errors import IncompatibleStore
from adaf.store.schema import FORMAT, FORMAT_TABLE

_READ_FORMAT: Select[str] = select(column("version_num")).select_from(table(FORMAT_TABLE))

# Alembic keeps the running migration in module globals.
_ALEMBIC = threading.Lock()


def stored_format(connection: Connection) -> str | None:
    """Return the store's format, or None for an empty database. Refuses a format from a later release."""
    return checked_format(connection) if inspect(connection).has_table(FORMAT_TABLE) else None


def checked_format(connection: Connection) -> str | None:
    """As `stored_format`, for a store that is known to exist."""
    found = connection.scalar(_READ_FORMAT)
    if found is not None and not (found.isdecimal() and int(found) <= int(FORMAT)):
        raise IncompatibleStore(
            f"the store has format {found}, from a later release; this one reads formats up to {FORMAT}. "
            "The store was not changed: upgrade adaf to use it"
        )
    return found


def upgrade(connection: Connection) -> None:
    """Apply the missing migrations inside the caller's transaction."""
    # Alembic is slow to import, and most starts do not need it.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    with _ALEMBIC:
        command.upgrade(config, FORMAT)
