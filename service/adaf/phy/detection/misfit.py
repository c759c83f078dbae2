"""What the distance from symbols to their nearest points says of their errors.

Wrong decisions hide errors, so the distance understates them. These tables undo that.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

# Symbols that are no nearer than this share of the distance that any rotation gives have lost their lock.
_LOST_SHARE = 0.8
# The table runs from where no decision errs, in squared half gaps, to where only the noise counts.
_ERRORLESS, _LOUDEST, _ROWS, _QUANTILES = 0.05, 100, 60, 1000
_MOST_LEVELS = 2 ** (max(BITS_PER_SYMBOL.values()) // 2)


class Alphabets(NamedTuple):
    """Each user's constellation: its first `sizes` [K] `levels` [K, *] on either axis, and its table.

    The table holds the logs of some error variances, and of the mean squared distance that each gives,
    [K, *]. Above a distance of `lost` [K], decisions mean nothing.
    """

    sizes: Integer
    levels: Real
    log_variances: Real
    log_misfits: Real
    lost: Real


@lru_cache(maxsize=64)
def alphabets(modulations: tuple[str, ...]) -> Alphabets:
    levels = [constellation(each).levels for each in modulations]
    padded = np.array([np.resize(each, _MOST_LEVELS) for each in levels])
    tables = map(np.array, zip(*map(_table, modulations), strict=True))
    return Alphabets(np.array([len(each) for each in levels]), padded, *tables)


@cache
def _table(modulation: str) -> tuple[Real, Real, float]:
    levels = constellation(modulation).levels
    half_gap = float(levels[1] - levels[0]) / 2

    def distances(values: Real) -> Real:
        squares: Real = np.min((values[..., None] - levels) ** 2, axis=-1)
        return squares

    variances = np.geomspace(_ERRORLESS * half_gap**2, _LOUDEST, _ROWS)
    noise = np.sqrt(variances / 2)[:, None] * special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    misfits = 2 * np.mean([distances(level + noise).mean(axis=1) for level in levels[levels > 0]], axis=0)
    turned = np.add.outer(levels, 1j * levels)[..., None] * np.exp(
        0.5j * np.pi * (np.arange(_ROWS) + 0.5) / _ROWS
    )
    lost = _LOST_SHARE * 2 * float(distances(turned.real).mean())
    return np.log(variances), np.log(np.maximum.accumulate(misfits)), lost


@kernel
def look_up(value: float, given: Real, wanted: Real) -> float:
    """Read a table of logs from the row `given` to the row `wanted`. Beyond its ends the ratio stays."""
    log, low, high = np.log(value + 1e-30), 0, len(given) - 1
    if log <= given[low] or not log < given[high]:
        end = low if log <= given[low] else high
        return float((value + 1e-30) * np.exp(wanted[end] - given[end]))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if given[middle] <= log else (low, middle)
    share = (log - given[low]) / (given[high] - given[low])
    return float(np.exp(wanted[low] + share * (wanted[high] - wanted[low])))
