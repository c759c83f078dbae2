"""From equalised symbols to soft decisions, bits and LLRs."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power
from adaf.phy.numerics.posteriors import Soft, Verdicts, weigh
from adaf.phy.numerics.slicing import Alphabets, slice_bits

# Symbols that are no nearer than this share of the distance that any rotation gives have lost their lock.
_LOST_SHARE = 0.8
# The table runs from where no decision errs, in squared half gaps, to where only the noise counts.
_ERRORLESS, _LOUDEST, _ROWS, _QUANTILES = 0.05, 100, 60, 1000
_MOST_LEVELS = 2 ** (max(BITS_PER_SYMBOL.values()) // 2)


class SoftSymbols(NamedTuple):
    """Unbiased, aligned `values` (complex64) and their error `variances` (float32), both flat.

    `erasures` is each one's chance of saying nothing of what was sent: of being lost, or on another turn.
    Any that are marked `silent` were not sent at all, and have no part in the EVM.
    """

    values: Complex
    variances: Real
    erasures: Real
    silent: Mask = np.zeros(0, bool)


class Demapped(NamedTuple):
    """`symbols` [S], and `bits` and `llrs` [S × bits per symbol]."""

    symbols: Complex
    bits: Integer
    llrs: Real | None
    evm: float | None


def soften(
    values: Complex, variances: Real, data: Mask, alphabets: Alphabets, silent: Mask
) -> tuple[Soft, Verdicts]:
    """Weigh aligned `values` [K, S, A], whose errors should have `variances`, against the constellations.

    The variances are rescaled to what each block's distance from the points bears out. The blocks in which a
    user is `silent` [K, S] count as lost.
    """
    values, variances = np.ascontiguousarray(values), np.ascontiguousarray(variances)
    soft = Soft(values, np.empty_like(variances), np.empty_like(values), np.empty_like(variances))
    expected, scales, *means = np.empty((6, *silent.shape))
    verdicts = Verdicts(expected, scales, silent.copy(), *means)
    weigh(variances, data, alphabets, soft, verdicts)
    return soft, verdicts


def demap(data: SoftSymbols, modulation: str, bit_mapping: str, include_llrs: bool) -> Demapped:
    """Decide the symbols. LLRs are positive for bit 0, and exact for Gaussian errors if not in doubt."""
    shape = (data.values.size, BITS_PER_SYMBOL[modulation])
    symbols, bits = np.empty_like(data.values), np.empty(shape, np.uint8)
    llrs = np.empty(shape if include_llrs else (0, 0), np.float32)
    parts, points = (each.view(np.float32).reshape(-1, 2) for each in (data.values, symbols))
    distance = slice_bits(
        parts, data.variances, constellation(modulation, bit_mapping)[:], points, bits, llrs
    )
    if data.silent.any():
        distance = float(power(data.values - symbols)[~data.silent].mean())
    if include_llrs and (doubted := data.erasures > 0).any():
        # A bit's mean sign shrinks by the chance that it is random.
        signs = np.tanh(llrs[doubted].astype(np.float64) / 2) * (1 - data.erasures[doubted, None])
        llrs[doubted] = 2 * np.arctanh(signs)
    return Demapped(
        symbols,
        bits.ravel(),
        llrs.ravel() if include_llrs else None,
        math.sqrt(distance) if len(bits) else None,
    )


def symbol_error_rate(variances: Real, modulation: str) -> float:
    """Return the share of wrong decisions that Gaussian errors of these `variances` give."""
    levels = constellation(modulation).levels
    per_axis = (1 - 1 / len(levels)) * special.erfc(
        np.float32((levels[1] - levels[0]) / 2) / np.sqrt(variances)
    )
    return float(np.mean(per_axis * (2 - per_axis)))


@lru_cache(maxsize=64)
def alphabets(modulations: tuple[str, ...]) -> Alphabets:
    levels = [constellation(each).levels for each in modulations]
    padded = np.array([np.resize(each, _MOST_LEVELS) for each in levels])
    tables = map(np.array, zip(*map(_table, modulations), strict=True))
    return Alphabets(np.array([len(each) for each in levels]), padded, *tables)


@cache
def _table(modulation: str) -> tuple[Real, Real, float]:
    """Wrong decisions hide errors, which the distance to the nearest point so understates. This undoes it."""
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
