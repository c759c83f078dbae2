"""Accuracy predicted from a cell's sectors."""

from typing import Self

from pydantic import model_validator

from adaf_client.models.base import CellId, Items, Notice, Number, Reply, Request, UserId
from adaf_client.models.cells import Cell


class PredictRequest(Request):
    """A stored cell or a cell of your own, and an SNR."""

    cell_id: CellId | None = None
    """A stored cell."""
    cell: Cell | None = None
    """A cell that is not stored, in place of `cell_id`."""
    snr_db: Number
    """A 0 dB user's symbol power over the noise power, per antenna."""
    user_ids: Items[UserId] | None = None
    """The users who would send together; the others are silent. Null means all."""
    power_db: dict[str, Number] | None = None
    """Received power by user id. The default is 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one("cell_id", "cell")
        return self


class UserPrediction(Reply):
    """One user's CFO mean squared errors, in subcarrier spacings². A form outside its range is null."""

    user_id: str
    """As in the cell."""
    status: str
    """`ok`, or `untrained` for a user with no angles."""
    num_beams: int | None
    """Q, the DFT beams in the user's sector."""
    overlaps: list[str]
    """The users whose sectors overlap this one's."""
    mse: float | None
    """Predicts method `adaf`: the paper's derivation, without its large-sample shortcuts."""
    mse_full: float | None
    """The paper's full analytical form, as printed."""
    mse_separate: float | None
    """The simplified form for a sector that overlaps no other."""
    mse_overlapping: float | None
    """The simplified form for overlapping sectors."""
    mse_large_array: float | None
    """The limit for a large array."""
    single_user_bound: float | None
    """The Cramér-Rao bound with the other users absent."""
    joint_bound: float | None
    """The Cramér-Rao bound with all users present, which predicts method `joint`."""


class Prediction(Reply):
    """The accuracy to expect from one training block."""

    cell_version: int | None
    """The version of the stored cell. Null for a cell in the request."""
    users: list[UserPrediction]
    """In the cell's order."""
    warnings: list[Notice]
    """Why a figure is null or doubtful."""
