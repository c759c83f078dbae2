"""Where the file commands do their work: in this process, or at a service. Both reply with mappings."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from itertools import islice
from pathlib import Path
from typing import Any

import click

from adaf.captures.cell_files import load_cell_document
from adaf.captures.frames import Frame
from adaf.captures.outputs import check_output
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.store.archive import is_archive, read_archive, write_archive
from adaf.store.wire import cell_from_wire, cell_to_wire, parse_cell
from adaf_client import Cell as WireCell
from adaf_client import Client, ConflictError, InvalidRequestError, NotFoundError

Reply = dict[str, Any]


def load_cell(path: Path) -> tuple[str, Cell]:
    """Read a cell file, or the one cell of an archive. Returns its id too."""
    if (path.suffix == ".adaf" and path.is_file()) or is_archive(path):
        cells = list(islice(read_archive(path), 2))
        if len(cells) != 1:
            raise InputError(
                "invalid_archive",
                f"{path} does not hold exactly one cell; make one with adaf export --cell ID",
            )
        return cells[0]
    if not path.exists():
        raise InputError("unreadable_file", f"there is no cell file {path}; a stored cell's id needs --url")
    document = load_cell_document(path, WireCell.model_fields, _count_active)
    try:
        return path.stem, parse_cell(document)
    except InputError as error:
        raise InputError(error.code, f"{path}: {error.detail}") from None


def _count_active(document: dict[str, Any]) -> int:
    """Return 0 for a document that will be refused in any case, and then with all its faults."""
    names = ("num_antennas", "num_subcarriers", "cp_length", "active_subcarriers")
    try:
        return len(parse_cell({name: document[name] for name in names if name in document}).bins)
    except InputError:
        return 0


class Local:
    def __init__(self, cell_id: str, cell: Cell, path: Path) -> None:
        from adaf.phy.receiver import Receiver

        self.cell_id, self.cell, self.path = cell_id, cell, path
        self._receiver = Receiver(cell)

    def run(self, operation: str, frame: Frame, **options: Any) -> Reply:
        result = getattr(self._receiver, operation)(frame=frame.samples, layout=frame.layout, **options)
        users = [{field.name: getattr(user, field.name) for field in fields(user)} for user in result.users]
        states = {"states": result.states} if "last" in options else {}
        return {"method": result.method, "users": users, "warnings": [*map(asdict, result.warnings)]} | states

    def inspect(self, frame: Frame, **options: Any) -> Any:
        from adaf.analysis.inspection import inspect

        return inspect(self._receiver, frame.samples, layout=frame.layout, **options)

    def train(self, frame: Frame | None = None, **options: Any) -> Reply:
        from adaf.phy.training.covariances import train

        options |= {"frame": frame.samples, "layout": frame.layout} if frame else {}
        result = train(self.cell, **options)
        self.cell = result.cell
        return _sectors(self.cell.users, result.warnings)

    def archive_path(self, out: Path | None, force: bool) -> Path:
        """Choose where training goes. Only an archive is ever replaced, never a file written by hand."""
        path = out or (self.path if is_archive(self.path) else Path(self.path.with_suffix(".adaf").name))
        if path.exists() and not is_archive(path):
            raise InputError("file_exists", f"{path} exists and is not a trained cell; choose another --out")
        if path.exists() and not force and not (self.path.exists() and path.samefile(self.path)):
            raise InputError(
                "file_exists", f"{path} holds earlier training; add to it with --cell {path}, or give --force"
            )
        check_output(path, (".adaf",) if not path.exists() else (), force=True)
        return path

    def save(self, path: Path) -> None:
        write_archive(path, [(self.cell_id, self.cell)])


class Remote:
    """`name` is a cell file or a stored cell's id. That stored `cell` may be given, to save fetching it."""

    def __init__(self, client: Client, name: str, cell: Cell | None = None) -> None:
        if cell is None and Path(name).is_file():
            stem, cell = load_cell(Path(name))
            name = _store(client, Path(name), stem, cell)
        try:
            self._client, self.cell_id, self.cell = (
                client,
                name,
                cell or cell_from_wire(client.get_cell(name)),
            )
        except (NotFoundError, InvalidRequestError):
            raise InputError("unknown_cell", f"{name!r} is neither a file nor a stored cell's id") from None

    def run(self, operation: str, frame: Frame, **options: Any) -> Reply:
        result = self._call(operation, frame, options)
        users, warnings = [*map(dict, result.users)], [*map(dict, result.warnings)]
        return {
            "method": result.method,
            "cell_version": result.cell_version,
            "users": users,
            "warnings": warnings,
        }

    def inspect(self, frame: Frame, **options: Any) -> Any:
        """Return None from a service that is too old to trace a frame."""
        seen = self._call("inspect", None, {"samples": frame.samples, **asdict(frame.layout), **options})
        return seen if seen.tiling else None

    def train(self, frame: Frame | None = None, **options: Any) -> Reply:
        result = self._call("train", frame, options)
        return {"cell_id": self.cell_id, "version": result.version} | _sectors(result.users, result.warnings)

    def _call(self, operation: str, frame: Frame | None, options: dict[str, Any]) -> Any:
        samples = {"frame": frame.samples, **asdict(frame.layout)} if frame else {}
        try:
            return getattr(self._client, operation)(self.cell_id, **samples, **options)
        except InvalidRequestError as error:
            raise InputError(error.code, error.detail) from None


@contextmanager
def connect(name: str, url: str | None, cell: Cell | None = None) -> Iterator[Local | Remote]:
    """`name` is a cell file, a stored cell's id, or the trace that describes `cell`."""
    path = Path(name)
    if url is None:
        yield Local(*((path.stem, cell) if cell else load_cell(path)), path)
    else:
        with Client(url) as client:
            yield Remote(client, _store(client, path, path.stem, cell) if cell else name, cell)


@contextmanager
def reconnect(cell_id: str, cell: Cell, url: str | None) -> Iterator[Local | Remote]:
    """Give a worker an endpoint like the one that `connect` made."""
    if url is None:
        yield Local(cell_id, cell, Path(cell_id))
    else:
        with Client(url) as client:
            yield Remote(client, cell_id, cell)


def _store(client: Client, path: Path, stem: str, cell: Cell) -> str:
    if any(user.training is not None for user in cell.users):
        raise InputError(
            "invalid_value",
            f"{path} holds training, which a service cannot be sent; load it with adaf import, and "
            f"give its id, {stem!r}, as --cell",
        )
    # The id follows the content, so that a file finds its training again and overwrites no other cell.
    wire = cell_to_wire(cell)
    digest = hashlib.sha256(wire.model_dump_json().encode()).hexdigest()[:8]
    cell_id = re.sub(r"[^\w.-]", "_", stem)[:100] + f"-{digest}"
    try:
        client.get_cell(cell_id)
    except NotFoundError:
        with suppress(ConflictError):
            client.put_cell(cell_id, wire, create_only=True)
        click.echo(f"Stored {path} as the cell {cell_id}", err=True)
    return cell_id


def _sectors(users: Any, warnings: Any) -> Reply:
    names = ("user_id", "aoa_deg", "angular_spread_deg")
    return {
        "users": [{name: getattr(user, name) for name in names} for user in users],
        "warnings": [{"code": warning.code, "detail": warning.detail} for warning in warnings],
    }
