"""A cell and its users."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, ConfigDict, Field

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
    UserId,
)
from adaf_client.models.grids import DataMask, Indices, Pilot, PilotGrid

# Without quotes, 802.11 is a number.
BitMapping = Annotated[
    Literal["3gpp", "802.11"],
    BeforeValidator(lambda value: str(value) if isinstance(value, float) else value),
]


class UserSettings(Request):
    """A user, for the route that has its id in the path."""

    user_id: UserId | None = None
    """If given, it must be the id in the path."""
    pilot: Pilot | None = None
    """The first block's symbols `[A]`, in the order of `active_subcarriers`, or a generated pilot."""
    pilot_grid: PilotGrid | None = None
    """In place of `pilot`: the known symbols `[B, A]` as sent, and 0 elsewhere. Or a list of regions."""
    data_mask: DataMask | None = None
    """uint8 `[B, A]`: 1 where the user sends data. Or a list of regions, which leave out the user's own
    pilots. Null fills every block that holds nobody's pilots."""
    modulation: Modulation | None = None
    """Overrides the cell's."""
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
    num_taps: Integer | None = None
    """L, the channel's length in samples. With null, each user's delays are found from the samples."""
    cp_length: Integer
    """The cyclic prefix in samples."""
    subcarrier_spacing_hz: Number = 15000.0
    """Turns `cfo` into `cfo_hz`."""
    antenna_spacing: Number = 0.5
    """In wavelengths."""
    first_tap: Integer | None = 0
    """The taps lie at delays `first_tap` to `first_tap + L - 1`. It may be negative. Null means 0."""
    modulation: Modulation = "16qam"
    """Of the data."""
    bit_mapping: BitMapping = "3gpp"
    """How bits become symbols: as in 3GPP TS 38.211, or as in IEEE 802.11."""
    active_subcarriers: Indices | None = None
    """The A FFT bins in use, modulo N, in the order of pilots, symbols and bits. An entry may be a range,
    such as `"1..26"`. Null means 0 to N-1."""
    prefixes: Indices | None = None
    """Each block's prefix in samples, where they differ from `cp_length`. An entry may be a repeat, such as
    `"16 x 42"`."""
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

    pilot: Result | None = None
    """The first block's symbols, complex64 `[A]`. Absent for a user with a `pilot_grid`."""
    pilot_grid: Result | None = None
    """complex64 `[B, A]`."""
    data_mask: Result | None = None
    """uint8 `[B, A]`."""


class StoredCell(Cell):
    """A cell as the service holds it."""

    model_config = ConfigDict(extra="ignore")

    first_tap: int = 0
    """The first tap's delay."""
    active_subcarriers: list[int] | None = None  # type: ignore[assignment]
    """The A FFT bins in use. Null means 0 to N-1."""
    prefixes: list[int] | None = None  # type: ignore[assignment]
    """Each block's prefix in samples. Absent where all are `cp_length`."""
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
