"""A cell and its users."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from adaf_client.models.base import (
    CellId,
    Flag,
    Integer,
    Items,
    Modulation,
    Notice,
    Number,
    Reply,
    Request,
    Result,
    Tensor,
    UserId,
    read_samples,
    write_value,
)
from adaf_client.tensors import Array
from adaf_client.validation import Refusal


class GeneratedPilot(Request):
    """A pilot that the service generates. Reading the cell returns its values."""

    kind: Literal["qpsk", "zadoff-chu"]
    """Seeded QPSK, or a Zadoff-Chu sequence as long as the active subcarriers."""
    seed: Integer | None = None
    """For `qpsk`: 0 or more. One seed gives the same pilot in every release."""
    root: Integer | None = None
    """For `zadoff-chu`: coprime with the number of active subcarriers."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, other = ("seed", "root") if self.kind == "qpsk" else ("root", "seed")
        if getattr(self, needed) is None:
            raise Refusal("missing_field", f"{needed} is missing; expected one for a {self.kind} pilot")
        if getattr(self, other) is not None:
            raise Refusal(
                "conflicting_fields", f"{other} given; expected only {needed} for a {self.kind} pilot"
            )
        return self


def _read_pilot(value: object, info: ValidationInfo) -> Array | GeneratedPilot:
    if isinstance(value, GeneratedPilot):
        return value
    if isinstance(value, Mapping) and not value.keys() & Tensor.model_fields.keys():
        return GeneratedPilot.model_validate(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "if":
        value = value.astype(np.complex64)  # BPSK
    pilot = np.asarray(read_samples(value, info))
    # MATLAB has rows and columns, but no vectors.
    return pilot.reshape(-1) if pilot.ndim == 2 and 1 in pilot.shape else pilot


Pilot = Annotated[
    Array | GeneratedPilot,
    PlainValidator(_read_pilot, json_schema_input_type=Tensor | GeneratedPilot | str),
    PlainSerializer(write_value),
]


class UserSettings(Request):
    """A user, for the route that has its id in the path."""

    user_id: UserId | None = None
    """If given, it must be the id in the path."""
    pilot: Pilot
    """The training block's symbols `[A]`, in the order of `active_subcarriers`, or a generated pilot."""
    aoa_deg: Number | None = None
    """The mean angle from the array axis, 0 to 180, with broadside at 90. `/train` supplies it."""
    angular_spread_deg: Number | None = None
    """The sector's half-width, 0 to 90. It is 10 where only the angle is given."""
    trained: Flag = False
    """Whether the service holds a trained covariance for the user. Ignored in a request."""


class User(UserSettings):
    """A single-antenna user."""

    user_id: UserId
    """Unique in the cell."""


class Cell(Request):
    """A cell's numerology, its array and its users."""

    num_antennas: Integer
    """M."""
    num_subcarriers: Integer
    """N, the FFT size."""
    num_taps: Integer
    """L, the channel's length in samples."""
    cp_length: Integer
    """The cyclic prefix in samples."""
    subcarrier_spacing_hz: Number = 15000.0
    """Turns `cfo` into `cfo_hz`."""
    antenna_spacing: Number = 0.5
    """In wavelengths."""
    first_tap: Integer = 0
    """The taps lie at delays `first_tap` to `first_tap + L - 1`. It may be negative."""
    modulation: Modulation = "16qam"
    """Of the data blocks, mapped as in 3GPP TS 38.211."""
    active_subcarriers: Items[Integer] | None = None
    """The A FFT bins in use, modulo N, in the order of pilots, symbols and bits. Null means 0 to N-1."""
    users: Items[User] = Field(default_factory=list)
    """Replies list users in this order."""
    cell_id: CellId | None = None
    """Set by the service. Ignored in a request, so that a cell that was read can be sent back."""
    version: Integer | None = None
    """Set by the service. Ignored in a request."""
    etag: str | None = None
    """Set by the service. Ignored in a request: the `If-Match` header guards a write."""
    warnings: Items[Notice] = Field(default_factory=list)
    """Set by the service. Ignored in a request."""

    def model_post_init(self, context: object, /) -> None:
        # Only fields that were set are sent, and appending to a list sets none.
        self.model_fields_set.add("users")


class StoredUser(User):
    """A user as the service holds it."""

    model_config = ConfigDict(extra="ignore")

    pilot: Result
    """The training block's symbols, complex64 `[A]`."""


class StoredCell(Cell):
    """A cell as the service holds it."""

    model_config = ConfigDict(extra="ignore")

    users: list[StoredUser]  # type: ignore[assignment]
    """Replies list users in this order."""
    cell_id: CellId
    """The cell's name."""
    version: int
    """Starts at 1 and rises by 1 with each write."""
    etag: str
    """The ETag header's value, for `If-Match`."""
    warnings: list[Notice]
    """Doubts about the write, such as training that it discarded."""


class CellSummary(Reply):
    """One entry of the list of cells."""

    cell_id: str
    """The cell's name."""
    version: int
    """Rises by 1 with each write."""
    etag: str
    """For `If-Match`."""
    num_antennas: int
    """M."""
    num_subcarriers: int
    """N."""
    num_users: int
    """K."""


class CellPage(Reply):
    """Cells in the order of their ids."""

    cells: list[CellSummary]
    """At most `limit` entries."""
    next_after: str | None
    """Send this as `after` for the next page. Null on the last page."""
