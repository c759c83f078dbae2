"""Soft decisions on a user's symbols, and the noise that those show."""

import numpy as np
from numba import float32 as f32

from adaf.nr.slot.records import Belief, Place, Symbols
from adaf.phy.numerics.arrays import Integer, Mask, Real
from adaf.phy.numerics.jit import kernel

_ROUNDS = 3
_MOST_ECHO = 0.9  # The share of a decision that may merely repeat the equaliser's estimate.
KNOWN = 1e-4  # The variance of a symbol that has passed a CRC, which leaves room for its channel's error.


def calibrate(symbols: Symbols, place: Place) -> Symbols:
    """Lower the precisions where the symbols fit the constellation worse than those say."""
    offsets, levels = place.offsets, place.levels
    counts = np.diff(offsets)
    lowered = symbols.precisions
    for _ in range(_ROUNDS):
        means, variances = _posteriors(symbols.values, lowered, levels)
        errors = by_symbol(
            symbols.precisions * (((symbols.values - means) ** 2).sum(axis=0) + variances), offsets
        )
        usual = max(float(np.median(errors[counts > 0])), 1.0)
        scales = np.where(errors > usual * (1 + 3 / np.sqrt(np.maximum(counts, 1))), errors, usual)
        if scales.max() < 1.1:
            return symbols
        lowered = (symbols.precisions / np.repeat(scales, counts)).astype(np.float32)
    return Symbols(symbols.values, lowered)


def believe(symbols: Symbols, place: Place, sent: Real, known: Mask | None) -> Belief:
    """Decide softly on the symbols that are not `known` to be those `sent`. None means that all are."""
    offsets, levels = place.offsets, place.levels
    if known is None:
        return Belief(sent, np.zeros(len(offsets) - 1), sent, np.full(len(offsets) - 1, KNOWN))
    means, variances = _posteriors(symbols.values, symbols.precisions, levels)
    means, variances = np.where(known, sent, means), variances * ~known
    # Expectation propagation, with one variance for each OFDM symbol.
    left, echoes = (
        by_symbol(variances, offsets),
        np.minimum(by_symbol(variances * symbols.precisions, offsets), _MOST_ECHO),
    )
    echo = np.repeat(echoes, np.diff(offsets)).astype(np.float32)
    trust = np.minimum(symbols.precisions, 1)  # An estimate in a deep fade is mostly noise.
    priors = (means - echo * (trust * symbols.values + (1 - trust) * means)) / (1 - echo)
    spreads = np.maximum(left / (1 - echoes), KNOWN)
    vague = np.repeat(spreads >= 1, np.diff(offsets))
    return Belief(means, left, np.where(vague, np.float32(0), priors), np.minimum(spreads, 1))


def by_symbol(values: Real, offsets: Integer) -> Real:
    """Return the mean of `values` [D] in each OFDM symbol, and 0 in those that have none."""
    sums = np.concatenate([[0], np.cumsum(values, dtype=float)])[offsets]
    means: Real = np.diff(sums) / np.maximum(np.diff(offsets), 1)
    return means


@kernel
def _posteriors(values: Real, precisions: Real, levels: int) -> tuple[Real, Real]:
    """Return each symbol's mean [2, D] and variance [D], from the five nearest levels of each axis."""
    means, variances = np.empty_like(values), np.zeros_like(precisions)
    step, top = f32(np.sqrt(6 / (levels**2 - 1))), f32(levels / 2 - 0.5)
    for axis in range(2):
        for i in range(len(precisions)):
            place, sharpness = values[axis, i] / step, precisions[i] * step * step
            nearest = min(max(np.floor(place) + f32(0.5), -top), top)
            pull = f32(2) * sharpness * (place - nearest)
            up = np.exp(pull - sharpness) if nearest < top else f32(0)
            down = np.exp(-pull - sharpness) if nearest > -top else f32(0)
            far = np.exp(f32(-2) * sharpness) if levels > 2 and sharpness < 3 else f32(0)
            higher = up * up * far if nearest + 1 < top else f32(0)
            lower = down * down * far if nearest - 1 > -top else f32(0)
            total = f32(1) + up + down + higher + lower
            shift = (up - down + f32(2) * (higher - lower)) / total
            means[axis, i] = (nearest + shift) * step
            variances[i] += ((up + down + f32(4) * (higher + lower)) / total - shift * shift) * step * step
    return means, variances
