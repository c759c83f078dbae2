"""Training, estimation and detection."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from adaf_client.models.base import (
    CellId,
    Flag,
    Integer,
    Items,
    Notice,
    Number,
    Reply,
    Request,
    Result,
    Samples,
    UserId,
    one_fault,
)
from adaf_client.validation import Refusal

Axes = Literal["NM", "MN", "BNM", "BMN", "NBM", "NMB", "MBN", "MNB"]


class SampleRequest(Request):
    """What every request with samples may say about them."""

    cell_id: CellId
    """The stored cell."""
    max_cfo: Number = 0.5
    """CFOs are sought within ± this, in subcarrier spacings."""
    ignore_antennas: Items[Integer] = Field(default_factory=list)
    """Antennas to leave out, counted from 0."""
    axes: Axes | None = None
    """The order of the tensor's axes: blocks, time samples (N) and antennas (M). Needed only where the
    shape can be read in two ways."""
    start: Annotated[Integer | Literal["auto"] | None, one_fault("a sample's index or 'auto'")] = None
    """The samples are a continuous stream, and the first block (its prefix, if it has one) begins at
    this sample. `auto` finds it from the pilots."""
    num_blocks: Integer | None = None
    """How many blocks to take; the rest is trailing samples. Null takes all the whole blocks."""
    prefix: Flag | None = None
    """Whether each block still has its cyclic prefix. Needed only where the length allows both."""


class Sounding(Request):
    """One user sending its pilot alone."""

    user_id: UserId
    """Who was sending."""
    block: Samples
    """`[N, M]`, or `[B, N, M]` for several repeats."""


class TrainRequest(SampleRequest):
    """Soundings, or one training block or frame with all users present."""

    soundings: Annotated[Items[Sounding], Field(min_length=1)] | None = None
    """Some or all users, one at a time."""
    training_block: Samples | None = None
    """`[N, M]`, all users at once."""
    frame: Samples | None = None
    """An ordinary frame of the cell's grid: `[B, N, M]`, or a stream `[T, M]` with `start`."""
    forgetting: Annotated[Number, Field(ge=0, le=1)] = 0.8
    """The weight that earlier training keeps. 0 replaces it."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one("soundings", "training_block", "frame")
        seen = set()
        for sounding in self.soundings or ():
            if sounding.user_id in seen:
                raise Refusal(
                    "duplicate_user",
                    f"soundings names user {sounding.user_id!r} twice; expected it once, with its repeats "
                    "in one [B, N, M] tensor",
                )
            seen.add(sounding.user_id)
        return self


class MethodRequest(SampleRequest):
    """What estimation and detection share."""

    method: str = "joint"
    """`joint` is the most accurate. `adaf` is the paper's, and the fastest. The others are its rivals."""
    user_ids: Items[UserId] | None = None
    """The users to report. Null means all. The others still count as interference."""


class EstimateOptions(MethodRequest):
    include_weights: Flag = True
    """Return each user's beamformers."""


class DetectOptions(MethodRequest):
    include_llrs: Flag = False
    """Return soft bits."""
    include_equalized: Flag = False
    """Return the symbols before the decision."""
    include_block_sinr: Flag = False
    """Return each block's SINR."""


class EstimateRequest(EstimateOptions):
    """One training block, or one frame."""

    training_block: Samples | None = None
    """`[N, M]` time samples."""
    frame: Samples | None = None
    """In its place, a frame of the cell's grid: `[B, N, M]`, or a stream `[T, M]` with `start`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one("training_block", "frame")
        return self


class EstimateBatchRequest(EstimateOptions):
    """Many training blocks or frames, each estimated on its own."""

    training_blocks: Annotated[Items[Samples], Field(min_length=1)] | None = None
    """Each `[N, M]`."""
    frames: Annotated[Items[Samples], Field(min_length=1)] | None = None
    """In their place: each as `frame` in `/estimate`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one("training_blocks", "frames")
        return self


class DetectRequest(DetectOptions):
    """One frame."""

    frame: Samples
    """`[B, N, M]` time samples, or a stream `[T, M]` with `start`."""


class DetectBatchRequest(DetectOptions):
    """Many frames, each decoded on its own."""

    frames: Annotated[Items[Samples], Field(min_length=1)]
    """Each `[B, N, M]`. B may differ."""


class ComputeReply(Reply):
    warnings: list[Notice]
    """Doubts about results that still stand."""


class TrainedUser(Reply):
    """Where training puts a user."""

    user_id: str
    """As in the cell."""
    aoa_deg: float | None
    """The mean angle from the array axis. Null if the user has never been heard."""
    angular_spread_deg: float | None
    """The sector's half-width."""


class Training(ComputeReply):
    """The cell after training."""

    version: int
    """The cell's version after this call."""
    etag: str
    """The ETag header's value, for `If-Match`."""
    users: list[TrainedUser]
    """All users, in the cell's order."""
    replayed: bool
    """The idempotency key was known, so this is the first call's reply and nothing changed."""


class UserResult(Reply):
    user_id: str
    """As in the cell."""
    status: str
    """`ok`, or why not, such as `not_detected`. Later releases may add statuses."""
    cfo: float | None
    """In subcarrier spacings. A positive value multiplies sample n by exp(+j2π·cfo·n/N)."""
    cfo_hz: float | None
    """`cfo` × `subcarrier_spacing_hz`."""
    cfo_std: float | None
    """The standard deviation of `cfo`, in subcarrier spacings."""
    sinr_db: float | None
    """Of equalised data symbols: predicted by `/estimate`, measured by `/detect`."""


class TimedUser(UserResult):
    delay: float | None = None
    """The mean arrival, in samples after the stated timing."""
    clock_ppm: float | None = None
    """The sample clock's offset. A positive one is fast, so that the user's blocks come ever earlier.
    Null where the frame is too short to show it, or the user's motion hides it."""
    doppler_spread_hz: float | None = None
    """The RMS width of the channel's Doppler spectrum."""
    stage: str | None = None
    """How far the receiver had to climb for this result: `one_pass`, `acquisition`, `decision_directed` or
    `diagnosis`."""


class UserEstimate(TimedUser):
    """One user's result from its pilots. What cannot be measured is null."""

    weights: Result | None
    """complex64 `[M, Q]`, applied as `block @ weights`."""


class UserDetection(TimedUser):
    """One user's result from a frame. What cannot be measured is null.

    For a user with a `data_mask` the arrays are flat: by block, then in the order of `active_subcarriers`.
    """

    evm: float | None
    """The RMS distance from `equalized` to `symbols`, as a ratio."""
    symbols: Result | None
    """complex64 `[B-1, A]`: the nearest constellation points."""
    bits: Result | None
    """uint8 `[B-1, A × bits per symbol]`, one bit a byte."""
    llrs: Result | None
    """float32, shaped as `bits`. Positive means bit 0, as in srsRAN; Sionna has the opposite sign."""
    equalized: Result | None
    """complex64 `[B-1, A]`: the symbols before the decision."""
    block_sinr_db: list[float | None] | None = None
    """With `include_block_sinr`: one for each of the B blocks, null where the user sends no data."""


class MethodReply(ComputeReply):
    method: str
    """The method that ran."""
    cell_version: int
    """The version of the cell that it used."""


class Estimate(MethodReply):
    """The users' CFOs and beamformers."""

    users: list[UserEstimate]
    """In the cell's order."""


class Detection(MethodReply):
    """The users' data."""

    users: list[UserDetection]
    """In the cell's order."""


class EstimateBatch(Reply):
    """One estimate per block, all from one version of the cell."""

    results: list[Estimate]
    """In the request's order."""


class DetectionBatch(Reply):
    """One detection per frame, all from one version of the cell."""

    results: list[Detection]
    """In the request's order."""
