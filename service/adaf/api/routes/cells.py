"""Cells and their users."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Path, Query, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from adaf.api import costs, examples
from adaf.api.jobs import Job, compute, look_up
from adaf.api.limits import check_cost, check_limit, check_size
from adaf.api.problems import HttpProblem
from adaf.api.schema import operation
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.grid import stated_blocks
from adaf.store.cells import StoredCell, Written
from adaf.store.wire import cell_document, cell_from_wire, grid_shape, implied_blocks, user_from_wire
from adaf_client.models import cells as wire
from adaf_client.models.base import CellId, UserId

router = APIRouter(tags=["cells"])

CellPath = Annotated[CellId, Path(description="The cell's name: up to 128 characters, with no `/`.")]
UserPath = Annotated[UserId, Path(description="The user's name: up to 128 characters.")]
IfMatch = Annotated[str | None, Header(description="Write only if the cell still has this ETag.")]


class _AnyText(PathConvertor):
    """A user's id may hold a slash. Starlette's own `path` would also drop a final line break."""

    regex = "(?s:.*)"


register_url_convertor("any_text", _AnyText())
_USER = "/cells/{cell_id}/users/{user_id:any_text}"


@router.get("/cells", **operation(wire.CellPage))
async def list_cells(
    request: Request,
    after: Annotated[str | None, Query(description="The previous page's `next_after`.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most cells to return.")] = 100,
) -> Response:
    """List the cells in the order of their ids, a page at a time."""

    def work(job: Job) -> Response:
        page = job.store.page(after=after, limit=limit)
        return job.reply({"cells": [cell._asdict() for cell in page.cells], "next_after": page.next_after})

    return await look_up(request, work, query=("after", "limit"))


@router.put(
    "/cells/{cell_id}",
    **operation(wire.StoredCell, wire.Cell, examples.CELLS, etag=True, also=(201, 404, 409, 412)),
)
async def put_cell(
    request: Request,
    cell_id: CellPath,
    if_match: IfMatch = None,
    if_none_match: Annotated[str | None, Header(description="`*` refuses to replace a cell.")] = None,
) -> Response:
    """Create or replace a cell.

    A user keeps its training if its id, its angles and the array are as stored, so a cell can be read,
    edited and sent back.
    """

    def work(job: Job, body: wire.Cell) -> Response:
        with job.spend(*admit_cell(job, body)):
            cell = cell_from_wire(body)
            _check_usable(job, cell)
            return _written(job, job.store.put(cell_id, cell, if_match=if_match, if_none_match=if_none_match))

    return await compute(request, wire.Cell, work)


@router.get("/cells/{cell_id}", **operation(wire.StoredCell, etag=True, also=(304, 404)))
async def get_cell(
    request: Request,
    cell_id: CellPath,
    if_none_match: Annotated[str | None, Header(description="Answer 304 if the cell has this ETag.")] = None,
) -> Response:
    """Read a cell, with its pilots' values and its users' present angles."""

    def work(job: Job) -> Response:
        stored = job.store.get(cell_id)
        if {tag.strip().removeprefix("W/") for tag in (if_none_match or "").split(",")} & {stored.etag, "*"}:
            return Response(status_code=304, headers={"ETag": stored.etag, "Vary": "Accept"})
        return job.reply(_document(stored), etag=stored.etag)

    return await look_up(request, work)


@router.delete("/cells/{cell_id}", **operation(None, also=(404, 412)))
async def delete_cell(request: Request, cell_id: CellPath, if_match: IfMatch = None) -> Response:
    """Delete a cell and its training."""

    def work(job: Job) -> Response:
        job.store.delete(cell_id, if_match=if_match)
        return Response(status_code=204)

    return await look_up(request, work)


@router.put(
    _USER, **operation(wire.StoredCell, wire.UserSettings, examples.USERS, etag=True, also=(201, 404, 412))
)
async def put_user(
    request: Request, cell_id: CellPath, user_id: UserPath, if_match: IfMatch = None
) -> Response:
    """Add or replace one user. The others keep their training."""

    def work(job: Job, body: wire.UserSettings) -> Response:
        if body.user_id not in (None, user_id):
            raise InputError("invalid_value", f"user_id is {body.user_id!r}; expected the path's {user_id!r}")

        cell = job.store.get(cell_id).cell
        others = [user for user in cell.users if user.user_id != user_id]
        blocks = stated_blocks(others, cell.prefixes, len(cell.bins)) or implied_blocks({user_id: body})
        with job.spend(*_admit_shape(job, cell, len(others) + 1, blocks, len(cell.bins))):
            user = user_from_wire(user_id, body, cell, blocks)
            admit = partial(_check_usable, job)
            return _written(job, job.store.put_user(cell_id, user, if_match=if_match, admit=admit))

    return await compute(request, wire.UserSettings, work)


@router.delete(_USER, **operation(wire.StoredCell, etag=True, also=(404, 412)))
async def delete_user(
    request: Request, cell_id: CellPath, user_id: UserPath, if_match: IfMatch = None
) -> Response:
    """Remove one user. The others keep their training."""

    def work(job: Job) -> Response:
        try:
            return _written(job, job.store.delete_user(cell_id, user_id, if_match=if_match))
        except InputError as error:
            if error.code == "unknown_user":
                raise HttpProblem(404, error.code, error.detail) from None
            raise

    return await look_up(request, work)


def admit_cell(job: Job, cell: wire.Cell) -> tuple[costs.Cost, str]:
    """Check a document's dimensions before it is expanded, and return the cost of that, and why."""
    return _admit_shape(job, cell, len(cell.users), *grid_shape(cell))


def _admit_shape(
    job: Job, cell: costs.Numerology, users: int, blocks: int, active: int
) -> tuple[costs.Cost, str]:
    size = costs.Size.stated(cell, users, blocks * active if blocks > 1 else 0)
    check_limit(job.settings, "max_blocks", "the grid's length in blocks", blocks)
    check_limit(job.settings, "max_subcarriers", "the number of active subcarriers", active)
    check_size(job.settings, size)
    check_cost(job.settings, costs.cell(size), what := f"a cell of {size}")
    return costs.building(size), what


def _check_usable(job: Job, cell: Cell) -> None:
    """Only a built cell shows how many delays are searched, and how many blocks hold pilots."""
    size = costs.Size.of(cell, len(cell.users))
    check_size(job.settings, size)
    check_cost(job.settings, costs.cell(size), f"a cell of {size}")


def _written(job: Job, written: Written) -> Response:
    document = _document(written.stored, written.warnings)
    return job.reply(document, 201 if written.created else 200, etag=written.stored.etag)


def _document(stored: StoredCell, warnings: tuple[Notice, ...] = ()) -> dict[str, Any]:
    document = cell_document(stored.cell)
    for entry, user in zip(document["users"], stored.cell.users, strict=True):
        entry["trained"] = user.training is not None
    identity = {"cell_id": stored.cell_id, "version": stored.version, "etag": stored.etag}
    return {**identity, **document, "warnings": warnings}
