"""What passes between the receiver's stages, and from one frame to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from adaf.phy.errors import Notice
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Integer, Real

# A random walk of phase that adds a variance of 1 over a block gives the CFO within it this variance.
CFO_PER_WALK = 1.2 / (2 * np.pi) ** 2


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelEstimate:
    """K `users` of the cell, as their pilots show them.

    Attributes:
        model: Gives the taps' delays, and the subcarriers.
        blocks: The blocks that the method has fitted.
        origins: The time [K] at which the channels have their phase, in samples after the middle of the
            first block.
        cfos: The CFOs [K] that carry that phase to the pilots' blocks.
        within_cfos: The CFOs as seen within blocks alone, which do not depend on any turn between blocks.
        within_stds: The standard deviations of those.
        taps: The channels [K, L, Q], behind any `combiner`.
        noise: The noise per sample there.
        combiner: Turns antennas into the Q signals that the taps describe, [M, Q]; or [K, M, Q], if each
            user is detected behind beamformers of its own.
    """

    model: CellModel
    users: list[int]
    blocks: Integer
    origins: Real
    cfos: Real
    within_cfos: Real
    within_stds: Real
    taps: Complex
    noise: Real
    combiner: Complex | None = None
    prior: "ChannelPrior | None" = None


@dataclass(frozen=True, eq=False)
class ChannelPrior:
    """With this the detector refits the channels to its decisions, and follows them through the frame.

    Each user's energy lies in the orthonormal `directions` [K, D, Q], in the shares `powers` [K, D].
    `crowding` [K] is the noise that the fit of its pilots met, others' errors included, over the true noise.
    """

    directions: Complex
    powers: Real
    crowding: Real


@dataclass(frozen=True, eq=False)
class UserState:
    """What a frame has shown of one user, for the next to start from. A stale one costs only time.

    `warm_start` is the method's own.
    """

    cfo: float
    warm_start: object = None


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """All the `warnings` that stand, and the status of each user whose result is `withdrawn`."""

    warnings: tuple[Notice, ...]
    withdrawn: Mapping[int, str] = field(default_factory=dict)
