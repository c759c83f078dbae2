"""A cell at rest, which the database and archives share.

A cell is a JSON description, and for each user raw arrays in row order: its pilot or pilot grid and perhaps a
covariance, as little-endian complex64, and perhaps a data mask, one byte a value. Field names are spelt out
here, so that a change to `Cell` cannot change the format unseen.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaf.phy.errors import InputError, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import PrecodedUser, Training, User
from adaf.phy.numerics.arrays import Complex

_SAMPLE = np.dtype("<c8")
_NUMEROLOGY = (
    "num_antennas",
    "num_subcarriers",
    "num_taps",
    "cp_length",
    "subcarrier_spacing_hz",
    "antenna_spacing",
    "first_tap",
    "modulation",
    "active_subcarriers",
    "prefixes",
    "bit_mapping",
)
# The fields that format 2 added, with the values that format 1 implies.
_FORMAT_1_CELL = {"prefixes": None, "bit_mapping": "3gpp"}
_FORMAT_1_USER = {"pilot_rows": None, "mask_rows": None, "modulation": None, "transform_precoding": False}


class UserArrays(NamedTuple):
    pilot: bytes
    covariance: bytes | None
    data_mask: bytes | None


def describe(cell: Cell) -> str:
    """Return all but the arrays as ASCII JSON, which any database can hold whatever the user ids."""
    users = [
        {
            "user_id": user.user_id,
            "aoa_deg": user.aoa_deg,
            "angular_spread_deg": user.angular_spread_deg,
            "training_weight": user.training.weight if user.training else None,
            "pilot_rows": None if user.pilot_grid is None else len(user.pilot_grid),
            "mask_rows": None if user.data_mask is None else len(user.data_mask),
            "modulation": user.modulation,
            "transform_precoding": user.transform_precoding,
        }
        for user in cell.users
    ]
    return to_json({name: getattr(cell, name) for name in _NUMEROLOGY} | {"users": users})


def to_json(value: object) -> str:
    return json.dumps(value, allow_nan=False, default=lambda number: number.item())


def pack(user: User) -> UserArrays:
    covariance = np.asarray(user.training.covariance, _SAMPLE).tobytes() if user.training else None
    mask = None if user.data_mask is None else np.asarray(user.data_mask, np.uint8).tobytes()
    return UserArrays(np.asarray(user.known_symbols, _SAMPLE).tobytes(), covariance, mask)


def array_bytes(cell: Cell) -> int:
    """Return the size of all that `pack` gives for the cell's users."""
    return sum(
        user.known_symbols.nbytes
        + (user.training.covariance.nbytes if user.training else 0)
        + (0 if user.data_mask is None else user.data_mask.nbytes)
        for user in cell.users
    )


def rebuild(description: dict[str, Any], arrays: Sequence[UserArrays]) -> Cell:
    """Undo `describe` (parsed) and `pack`, of any format so far."""
    description = _FORMAT_1_CELL | description
    users = [
        _user(_FORMAT_1_USER | user, own, description["num_antennas"])
        for user, own in zip(description["users"], arrays, strict=True)
    ]
    return Cell(users=users, **{name: description[name] for name in _NUMEROLOGY})


def _user(user: dict[str, Any], arrays: UserArrays, num_antennas: int) -> User:
    known, rows, mask = np.frombuffer(arrays.pilot, _SAMPLE), user["pilot_rows"], None
    if user["mask_rows"] is not None:
        mask = np.frombuffer(arrays.data_mask or b"", np.uint8).reshape(user["mask_rows"], -1)
    return (PrecodedUser if user["transform_precoding"] else User)(
        user["user_id"],
        known if rows is None else None,
        pilot_grid=None if rows is None else known.reshape(rows, -1),
        data_mask=mask,
        modulation=user["modulation"],
        aoa_deg=user["aoa_deg"],
        angular_spread_deg=user["angular_spread_deg"],
        training=_training(user, arrays.covariance, num_antennas),
    )


def _training(user: dict[str, Any], data: bytes | None, num_antennas: int) -> Training | None:
    if data is None:
        return None
    name = f"user {user['user_id']!r}"
    check_number(f"training_weight of {name}", user["training_weight"], 0)
    covariance: Complex = np.frombuffer(data, _SAMPLE).reshape(num_antennas, num_antennas)
    if not np.isfinite(covariance).all():
        raise InputError("non_finite", f"covariance of {name} has NaN or infinity; expected finite values")
    return Training(covariance, user["training_weight"])
