"""Turns the wire's cell into the receiver's, and back."""

from typing import Any

from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.pilots import qpsk_pilot, zadoff_chu_pilot
from adaf.phy.frame.users import User
from adaf.phy.numerics.arrays import Complex
from adaf_client.errors import InvalidRequestError
from adaf_client.models import cells as wire
from adaf_client.validation import parse

_NUMEROLOGY = tuple(name for name in Cell.__dataclass_fields__ if name != "users")


def parse_cell(document: object) -> Cell:
    """Check a cell's document, whose pilots are tensors, arrays or generated. Raises `InputError`."""
    try:
        return cell_from_wire(parse(wire.Cell, document))
    except InvalidRequestError as error:
        raise InputError(error.code, error.detail) from None


def cell_from_wire(cell: wire.Cell) -> Cell:
    numerology = {name: getattr(cell, name) for name in _NUMEROLOGY}
    length = len(Cell(users=(), **numerology).bins)
    return Cell(users=[user_from_wire(user.user_id, user, length) for user in cell.users], **numerology)


def user_from_wire(user_id: str, user: wire.UserSettings, pilot_length: int) -> User:
    pilot = user.pilot
    if isinstance(pilot, wire.GeneratedPilot):
        pilot = _generate(user_id, pilot, pilot_length)
    return User(user_id, pilot, aoa_deg=user.aoa_deg, angular_spread_deg=user.angular_spread_deg)


def cell_document(cell: Cell) -> dict[str, Any]:
    """Return the cell's wire form, with arrays for pilots. Trained covariances are not part of it."""
    users = [
        {
            "user_id": user.user_id,
            "pilot": user.pilot,
            "aoa_deg": user.aoa_deg,
            "angular_spread_deg": user.angular_spread_deg,
        }
        for user in cell.users
    ]
    return {name: getattr(cell, name) for name in _NUMEROLOGY} | {"users": users}


def cell_to_wire(cell: Cell) -> wire.Cell:
    return parse(wire.Cell, cell_document(cell))


def _generate(user_id: str, pilot: wire.GeneratedPilot, length: int) -> Complex:
    try:
        if pilot.root is not None:
            return zadoff_chu_pilot(length, pilot.root)
        return qpsk_pilot(length, pilot.seed or 0)
    except InputError as error:
        raise InputError(error.code, f"pilot of user {user_id!r}: {error.detail}") from None
