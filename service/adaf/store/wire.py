"""Turns the wire's cell into the receiver's, and back."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import User
from adaf.store import grid_language as language
from adaf_client.errors import InvalidRequestError
from adaf_client.models import cells as wire
from adaf_client.models.grids import GeneratedPilot
from adaf_client.validation import parse

_CELL_FIELDS = tuple(field.name for field in fields(Cell) if field.name != "users")
_USER_FIELDS = tuple(field.name for field in fields(User) if field.name != "training")
# Left out where they have these values: the first release's SDK refuses fields that it does not know.
_UNSAID = dict.fromkeys(("prefixes", "pilot", "pilot_grid", "data_mask", "modulation")) | {
    "bit_mapping": "3gpp"
}
# A server has lower limits of its own. These keep a slip in a cell file from filling the memory.
_MOST_LISTED, _MOST_PLACES = 2**20, 2**27


def parse_cell(document: object) -> Cell:
    """Check a cell's document, whose pilots are tensors, arrays or described. Raises `InputError`."""
    try:
        return cell_from_wire(parse(wire.Cell, document))
    except InvalidRequestError as error:
        raise InputError(error.code, error.detail) from None


def cell_from_wire(cell: wire.Cell) -> Cell:
    values = {name: getattr(cell, name) for name in _CELL_FIELDS}
    values["first_tap"] = cell.first_tap or 0
    for name in ("active_subcarriers", "prefixes"):
        if values[name] is not None:
            values[name] = language.expand(name, values[name], _MOST_LISTED).tolist()
    empty, (blocks, active) = Cell(users=(), **values), grid_shape(cell)
    check_integer("users × blocks × active subcarriers", len(cell.users) * blocks * active, 0, _MOST_PLACES)
    return Cell(users=[user_from_wire(user.user_id, user, empty, blocks) for user in cell.users], **values)


def user_from_wire(user_id: str, user: wire.UserSettings, cell: Cell, blocks: int) -> User:
    """Build a user on the cell's subcarriers. Regions lie in a frame of so many `blocks`."""
    values, name = {field: getattr(user, field) for field in _USER_FIELDS}, f"user {user_id!r}"
    if isinstance(user.pilot, GeneratedPilot):
        with language.naming(f"pilot of {name}"):
            values["pilot"] = language.sequence(user.pilot, cell.bins, cell.num_subcarriers)
    if isinstance(user.pilot_grid, list):
        values["pilot_grid"] = language.pilot_grid(f"pilot_grid of {name}", user.pilot_grid, cell, blocks)
    if isinstance(user.data_mask, list):
        pilots = np.atleast_2d(values["pilot_grid" if user.pilot is None else "pilot"])
        values["data_mask"] = language.data_mask(f"data_mask of {name}", user.data_mask, cell, blocks, pilots)
    values["user_id"] = user_id
    return User(**values)


def grid_shape(cell: wire.Cell) -> tuple[int, int]:
    """Return the B and A of a cell's document, without expanding it."""
    active = cell.num_subcarriers
    if cell.active_subcarriers is not None:
        active = language.count("active_subcarriers", cell.active_subcarriers)
    if cell.prefixes is not None:
        return language.count("prefixes", cell.prefixes), active
    return implied_blocks({user.user_id: user for user in cell.users}), active


def implied_blocks(users: Mapping[str, wire.UserSettings]) -> int:
    """Return the length of the users' tensors, or else that which their regions need; 1 with neither."""
    stated, reached = [], [1]
    for user_id, user in users.items():
        for field, grid in (("pilot_grid", user.pilot_grid), ("data_mask", user.data_mask)):
            if isinstance(grid, list):
                reached.append(language.blocks_reached(f"{field} of user {user_id!r}", grid))
            elif grid is not None and grid.ndim == 2:
                stated.append(len(grid))
    return max(stated or reached)


def cell_document(cell: Cell) -> dict[str, Any]:
    """Return the cell's wire form, with arrays for tensors. Trained covariances are not part of it."""
    return _said(cell, _CELL_FIELDS) | {"users": [_said(user, _USER_FIELDS) for user in cell.users]}


def cell_to_wire(cell: Cell) -> wire.Cell:
    return parse(wire.Cell, cell_document(cell))


def _said(source: Cell | User, names: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(source, name) for name in names}
    return {
        name: value
        for name, value in values.items()
        if name not in _UNSAID or isinstance(value, np.ndarray) or value != _UNSAID[name]
    }
