"""What the receiver returns. A value that could not be measured is None."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.records import UserState

# How far the receiver had to climb for a user's result.
Stage = Literal["one_pass", "acquisition", "decision_directed", "diagnosis"]


@dataclass(frozen=True, slots=True, eq=False)
class UserEstimate:
    """One user's result from the training block.

    `status` is "ok" or says why not. `cfo` and its standard deviation `cfo_std` are in subcarrier
    spacings. `sinr_db` is the SINR to expect of equalised data symbols. `weights` is complex64
    [M, Q], strongest branch first. In each branch of `block @ weights`, what the user's pilot does not
    explain has unit energy, and is uncorrelated with the other branches' (exactly so for "adaf").
    `delay`, `clock_ppm`, `doppler_spread_hz` and `stage` are as in `UserDetection`.
    """

    user_id: str
    status: str
    cfo: float | None = None
    cfo_hz: float | None = None
    cfo_std: float | None = None
    sinr_db: float | None = None
    weights: Complex | None = None
    delay: float | None = None
    clock_ppm: float | None = None
    doppler_spread_hz: float | None = None
    stage: Stage | None = None


@dataclass(frozen=True, slots=True, eq=False)
class UserDetection:
    """One user's result from a frame.

    `symbols` (complex64 [B-1, A]) are the nearest constellation points to `equalized`. `bits` (uint8)
    and `llrs` (float32, positive for bit 0) are [B-1, A × bits per symbol]. `evm` is the RMS distance
    from `equalized` to `symbols`, as a ratio. `sinr_db` is measured on the data, wrong decisions allowed for.
    For a user with a `data_mask` the arrays are flat: by block, then in the order of `active_subcarriers`.

    `delay` is the mean arrival, in samples after the stated timing. `clock_ppm` is positive if the user's
    sample clock is fast, so that its blocks come ever earlier. `doppler_spread_hz` is the RMS width of the
    channel's Doppler spectrum. `block_sinr_db` has one entry a block, None where the user sends no data.
    `stage` says how far the receiver had to climb for this result.
    """

    user_id: str
    status: str
    cfo: float | None = None
    cfo_hz: float | None = None
    cfo_std: float | None = None
    sinr_db: float | None = None
    evm: float | None = None
    symbols: Complex | None = None
    bits: Integer | None = None
    llrs: Real | None = None
    equalized: Complex | None = None
    delay: float | None = None
    clock_ppm: float | None = None
    doppler_spread_hz: float | None = None
    block_sinr_db: tuple[float | None, ...] | None = None
    stage: Stage | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The users' estimates, in the cell's order."""

    method: str
    users: tuple[UserEstimate, ...]
    warnings: tuple[Notice, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Detection:
    """The users' data, in the cell's order. `states`, by user id, may be the next frame's `last`."""

    method: str
    users: tuple[UserDetection, ...]
    warnings: tuple[Notice, ...]
    states: Mapping[str, UserState] = field(default_factory=dict, repr=False)
