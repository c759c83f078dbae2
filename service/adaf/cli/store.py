"""`adaf export` and `adaf import`: cells with their training, between a store and a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from adaf.store.cells import CellStore

_database = click.option(
    "--database",
    envvar="ADAF_DATABASE",
    show_envvar=True,
    metavar="URL",
    help="sqlite:///FILE or postgresql://...  [default: SQLite in the user's data folder]",
)


@click.command("export")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--cell", "cell_ids", multiple=True, metavar="ID", help="Export only this cell. Repeatable.")
@_database
def export_cells(file: Path, cell_ids: tuple[str, ...], database: str | None) -> None:
    """Save stored cells, with their training, to FILE.

    The service may keep running. The store is only read, and FILE changes only if all goes well.
    """
    from adaf.store.archive import is_archive, write_archive

    # Swapped arguments must not destroy the store.
    if file.is_file() and file.stat().st_size and not is_archive(file):
        raise click.ClickException(f"{file} exists and is not a cell archive; expected a new file's name")
    with _opened(database, read_only=True) as store:
        chosen = ((cell_id, store.get(cell_id).cell) for cell_id in dict.fromkeys(cell_ids))
        count = write_archive(file, chosen if cell_ids else store.dump())
        click.echo(f"Exported {_cells(count)} from {store.description} to {file}")


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--replace", is_flag=True, help="Overwrite stored cells that have the same ids.")
@click.option(
    "--max-cells",
    envvar="ADAF_MAX_CELLS",
    show_envvar=True,
    type=click.IntRange(1),
    help="The most cells that the store may hold.  [default: as for the service]",
)
@_database
def import_cells(file: Path, replace: bool, max_cells: int | None, database: str | None) -> None:
    """Load cells, with their training, from FILE.

    FILE comes from `adaf export` or `adaf train`. Either all of its cells are stored or none is. The
    service may keep running.
    """
    from adaf.store.archive import read_archive

    with _opened(database, max_cells) as store:
        count = store.restore(read_archive(file), overwrite=replace)
        click.echo(f"Imported {_cells(count)} from {file} into {store.description}")


@contextmanager
def _opened(
    database: str | None, max_cells: int | None = None, *, read_only: bool = False
) -> Iterator["CellStore"]:
    from adaf.store.cells import DEFAULT_MAX_CELLS, CellStore
    from adaf.store.errors import StoreError

    try:
        with CellStore(database, read_only=read_only, max_cells=max_cells or DEFAULT_MAX_CELLS) as store:
            yield store
    except StoreError as error:
        raise click.ClickException(error.detail) from error


def _cells(count: int) -> str:
    return f"{count} cell{'' if count == 1 else 's'}"
