"""Format 1 of a cell at rest, which the database and archives share.

A cell is a JSON description, and for each user a pilot and perhaps a covariance as raw little-endian
complex64. Field names are spelt out here, so that a change to `Cell` cannot change the format unseen.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaf.phy.errors import InputError, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.users import Training, User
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
)


class UserArrays(NamedTuple):
    pilot: bytes
    covariance: bytes | None


def describe(cell: Cell) -> str:
    """Return all but the arrays as ASCII JSON, which any database can hold whatever the user ids."""
    users = [
        {
            "user_id": user.user_id,
            "aoa_deg": user.aoa_deg,
            "angular_spread_deg": user.angular_spread_deg,
            "training_weight": user.training.weight if user.training else None,
        }
        for user in cell.users
    ]
    return to_json({name: getattr(cell, name) for name in _NUMEROLOGY} | {"users": users})


def to_json(value: object) -> str:
    return json.dumps(value, allow_nan=False, default=lambda number: number.item())


def pack(user: User) -> UserArrays:
    covariance = np.asarray(user.training.covariance, _SAMPLE).tobytes() if user.training else None
    return UserArrays(np.asarray(user.pilot, _SAMPLE).tobytes(), covariance)


def rebuild(description: dict[str, Any], arrays: Sequence[UserArrays]) -> Cell:
    """Undo `describe` (parsed) and `pack`."""
    users = [
        User(
            user["user_id"],
            np.frombuffer(pilot, _SAMPLE),
            aoa_deg=user["aoa_deg"],
            angular_spread_deg=user["angular_spread_deg"],
            training=_training(user, covariance, description["num_antennas"]),
        )
        for user, (pilot, covariance) in zip(description["users"], arrays, strict=True)
    ]
    return Cell(users=users, **{name: description[name] for name in _NUMEROLOGY})


def _training(user: dict[str, Any], data: bytes | None, num_antennas: int) -> Training | None:
    if data is None:
        return None
    name = f"user {user['user_id']!r}"
    check_number(f"training_weight of {name}", user["training_weight"], 0)
    covariance: Complex = np.frombuffer(data, _SAMPLE).reshape(num_antennas, num_antennas)
    if not np.isfinite(covariance).all():
        raise InputError("non_finite", f"covariance of {name} has NaN or infinity; expected finite values")
    return Training(covariance, user["training_weight"])
