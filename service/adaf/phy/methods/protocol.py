"""What a method takes and gives. The receiver checks input, and shapes results for callers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Complex, Real


@dataclass(frozen=True, slots=True)
class Search:
    """Which users to report, as indices into the cell, and how far to look for their CFOs.

    Weights are multiplied by `gain`, which brought the samples to unit power, so that they suit the
    originals.
    """

    users: Sequence[int]
    max_cfo: float
    include_weights: bool = False
    gain: float = 1.0


@dataclass(slots=True, eq=False)
class SoftSymbols:
    """Unbiased, phase-corrected symbols (complex64) and their error variances (float32), both [B-1, A]."""

    values: Complex
    variances: Real


@dataclass(slots=True, eq=False)
class UserFit:
    """One user's result. `weights` is complex64 [M, Q]; `data` comes from `detect` only."""

    status: str
    cfo: float | None = None
    cfo_std: float | None = None
    sinr_db: float | None = None
    weights: Complex | None = None
    data: SoftSymbols | None = None


@dataclass(slots=True, eq=False)
class Fit:
    """Results for `Search.users`, in that order.

    `suspect` says that the block does not fit the cell as described, so that a slip is worth looking
    for. A user that is not detected has the same effect.
    """

    users: list[UserFit]
    warnings: list[Notice] = field(default_factory=list)
    suspect: bool = False


class Estimator(Protocol):
    """A method. It is built once from a `CellModel`, then called from many threads at once.

    Samples are finite, C-contiguous complex64 with a mean power near 1.
    """

    def estimate(self, block: Complex, search: Search) -> Fit:
        """Fit the training block [N, M]."""

    def detect(self, frame: Complex, search: Search) -> Fit:
        """Fit the frame [B, N, M], training block first, and fill each found user's `data`."""
