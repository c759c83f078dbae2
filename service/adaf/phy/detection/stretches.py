"""Runs of blocks that share one channel, and the Doppler that shows from each to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.phy.detection.equalizer import Systems
from adaf.phy.detection.fading import CAUTION
from adaf.phy.numerics.arrays import Complex, Integer, Real, power
from adaf.phy.numerics.interference import Interference

_ENOUGH = (
    3  # From so many stretches, their own changes measure a spread better than the fit that smooths them.
)
_LEAST_LIKENESS = 1e-3


@dataclass(eq=False)
class Stretch:
    """Blocks with one channel, at one `time`. `slot` is their measurement's place in the `Fading`.

    Its `systems` may wait for the second pass. Once all measurements are in, it has the channels' `gains` and
    their `strongest` coefficients.
    """

    blocks: Integer
    time: float
    slot: int
    noise: float
    interference: Interference | None = None
    systems: Systems | None = None
    gains: Complex | None = None
    strongest: Complex | None = None


def doppler(stretches: Sequence[Stretch], assumed: Real) -> tuple[Real, Real]:
    """Return the rate at which each user's channel turns, and its spread, both in radians a block.

    The channels were followed with the spreads `assumed` [K].
    """
    if len(stretches) < 2 or not assumed.any():
        return np.zeros(len(assumed)), assumed / CAUTION
    ordered = sorted(stretches, key=lambda stretch: stretch.time)
    channels, times = (
        np.array([each.strongest for each in ordered]),
        np.array([each.time for each in ordered]),
    )
    weights, changes = (
        np.array([len(each.blocks) for each in ordered]),
        np.vecdot(channels[:-1], channels[1:]),
    )
    times -= weights @ times / weights.sum()
    shifts = (weights * times)[1:] @ np.cumsum(np.angle(changes), axis=0) / (weights @ times**2 + 1e-9)
    if len(stretches) < _ENOUGH:
        return shifts, assumed / CAUTION
    energies = power(channels).sum(axis=2, dtype=np.float64)
    likeness = np.abs(changes) / (np.sqrt(energies[:-1] * energies[1:]) + 1e-30)
    decays = -2 * np.log(np.clip(likeness, _LEAST_LIKENESS, 1)).sum(axis=0)
    return shifts, np.sqrt(decays / (np.sum(np.diff(times) ** 2) + 1e-9)) * (assumed > 0)
