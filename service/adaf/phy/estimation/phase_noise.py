"""What a fit's residual shows of each user's phase within blocks: its slope, and how much it wanders.

A random walk of phase tilts a block, which passes for a CFO. The tilt cannot be seen, but the walk's higher
harmonics can, and they fall off as 1/k. A step of phase inside the block looks the same.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.numerics.arrays import Real
from adaf.phy.records import CFO_PER_WALK

_HARMONICS = np.arange(2, 8)
_FALSE_ALARM = 0.02


class WithinBlocks(NamedTuple):
    """The `cfos` [K] from the rotation within blocks, with no help from between them, and their `stds`."""

    cfos: Real
    stds: Real


@lru_cache(maxsize=4)
def _shapes(size: int) -> Real:
    shapes: Real = np.sqrt(2) * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, _HARMONICS))
    return shapes


def pulls_within(fit: JointFit) -> Real:
    """Return how far the rotation within blocks would move each user's CFO, [K]."""
    size = fit.model.cell.num_subcarriers
    ramp = np.tile(2 * np.pi * (np.arange(size) - (size - 1) / 2) / size, len(fit.received) // size)
    pulls: Real = fit.signals.phase_errors @ ramp / (fit.signals.sample_energies @ ramp**2 + 1e-30)
    return pulls


def within_blocks(fit: JointFit) -> WithinBlocks:
    size, users = fit.model.cell.num_subcarriers, len(fit.users)
    turns = fit.signals.phase_errors.reshape(users, -1, size)
    energies, blocks = fit.signals.sample_energies.reshape(turns.shape), turns.shape[1]
    shapes = _shapes(size)
    weights = energies @ shapes**2 + 1e-30
    surprises = 2 * (turns @ shapes) ** 2 / (weights * fit.noise)
    counts = len(_HARMONICS) * np.count_nonzero(energies.any(axis=2), axis=1)
    totals, variances = surprises.sum(axis=(1, 2)), (fit.cfo_stds() * fit.pilots.spans) ** 2
    if (wandering := special.chdtrc(np.maximum(counts, 1), totals) < _FALSE_ALARM).any():
        # A unit walk adds so much to each surprise. Once it is clear of the noise, all harmonics count alike.
        slopes = 2 * weights / (fit.noise * (np.pi * _HARMONICS) ** 2)
        walks = np.maximum(totals - counts, 0) / slopes.sum(axis=(1, 2))
        shares = slopes / (1 + walks[:, None, None] * slopes) ** 2
        walks = np.maximum((shares * (surprises - 1)).sum(axis=(1, 2)), 0) / (shares * slopes).sum(
            axis=(1, 2)
        )
        # Judged from so few harmonics, the tilt has Student's distribution and its variance.
        variances += CFO_PER_WALK * walks * wandering * counts / (counts - 2)
    return WithinBlocks(fit.cfos + (pulls_within(fit) if blocks > 1 else 0), np.sqrt(variances))
