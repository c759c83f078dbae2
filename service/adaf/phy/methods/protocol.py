"""What a method takes and gives. The receiver checks input, runs the detector, and shapes results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Complex
from adaf.phy.records import ChannelEstimate, UserState
from adaf.phy.results import Stage


@dataclass(frozen=True, slots=True)
class Search:
    """Which users to report, as indices into the cell, and how far to look for their CFOs.

    Weights are multiplied by `gain`, which brought the samples to unit power, so that they suit the
    originals. Links are made only when `detecting`, and `with_data` says that data will be detected through
    them. `last` is what the frame before showed of some users. A `thorough` search takes no short cut.
    """

    users: Sequence[int]
    max_cfo: float
    include_weights: bool = False
    gain: float = 1.0
    detecting: bool = False
    with_data: bool = False
    last: Mapping[int, UserState] = field(default_factory=dict)
    thorough: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class UserFit:
    """One user's result. `weights` is complex64 [M, Q]. `warm_start` goes into its next `UserState`."""

    status: str
    cfo: float | None = None
    cfo_std: float | None = None
    sinr_db: float | None = None
    weights: Complex | None = None
    delay: float | None = None
    warm_start: object = None


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    """Results for `Search.users`, in that order, and the `links` through which their data are detected.

    `suspect` says that the pilots do not fit the cell as described, so that a cause is worth looking
    for. A user that is not detected has the same effect. `taps` are the delays, if they were found.
    A `directed` method looks only where the cell says. `left_over` says that the fit left more than noise.
    """

    users: Sequence[UserFit]
    warnings: Sequence[Notice] = ()
    suspect: bool = False
    links: Sequence[ChannelEstimate] = ()
    taps: range | None = None
    directed: bool = False
    left_over: bool = False
    stage: Stage = "one_pass"


class Method(Protocol):
    """A method is built once from a `CellModel`, then called from many threads at once."""

    def fit(self, frame: Complex, search: Search) -> Fit:
        """Fit the pilots of a frame [B, N, M]: finite, C-contiguous complex64, with a mean power near 1."""
