"""What the distance from symbols to their nearest points says of their errors.

Wrong decisions hide errors, so the distance understates them. These tables undo that.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.frame.qam import constellation
from adaf.phy.numerics.arrays import Real

# Symbols that are no nearer than this share of the distance that any rotation gives have lost their lock.
_LOST_SHARE = 0.8


class MisfitTable(NamedTuple):
    """The logs of some error variances, and of the mean squared distance that each gives.

    `half_gap` is half the distance between levels. Above a distance of `lost`, decisions mean nothing.
    """

    log_variances: Real
    log_misfits: Real
    half_gap: float
    lost: float

    def misfit(self, variances: Real) -> Real:
        logs = np.log(variances + 1e-30)
        misfits: Real = np.exp(
            logs + np.interp(logs, self.log_variances, self.log_misfits - self.log_variances)
        )
        return misfits

    def variance(self, misfits: Real) -> Real:
        logs = np.log(misfits + 1e-30)
        variances: Real = np.exp(
            logs + np.interp(logs, self.log_misfits, self.log_variances - self.log_misfits)
        )
        return variances


@cache
def misfit_table(modulation: str) -> MisfitTable:
    levels = constellation(modulation).levels
    half_gap = float(levels[1] - levels[0]) / 2

    def distances(values: Real) -> Real:
        squares: Real = np.min((values[..., None] - levels) ** 2, axis=-1)
        return squares

    variances = np.geomspace(0.05 * half_gap**2, 100, 60)
    noise = np.sqrt(variances / 2)[:, None] * special.ndtri((np.arange(1000) + 0.5) / 1000)
    misfits = 2 * np.mean([distances(level + noise).mean(axis=1) for level in levels[levels > 0]], axis=0)
    turned = np.add.outer(levels, 1j * levels)[..., None] * np.exp(0.5j * np.pi * (np.arange(64) + 0.5) / 64)
    lost = _LOST_SHARE * 2 * float(distances(turned.real).mean())
    return MisfitTable(np.log(variances), np.log(np.maximum.accumulate(misfits)), half_gap, lost)
