"""Widens the error variances on subcarriers that are worse than their blocks all through the frame.

A spur does that, and so does a moving channel that has lost its lock on a part of the band.
"""

import numpy as np
from scipy import ndimage

from adaf.phy.numerics.arrays import Mask, Real
from adaf.phy.tracking.outcome import Outcome

_SUSPECT = 1.25  # Only users whose blocks have had this many times the expected errors are examined.
_NEIGHBOURS = 3  # Subcarriers that are judged together.
# In deviations of chance: the excess that counts, and the allowance that is then added, since wrong decisions
# hide all but a little of the error.
_SIGNIFICANT, _ALLOWANCE = 4.0, 1.5


def calibrated_variances(outcome: Outcome, sound: Mask) -> Real:
    """Return the symbols' error variances [K, B, A], as the `sound` blocks [K, B] bear them out."""
    allocation, symbols, cell = outcome.allocation, outcome.symbols, outcome.link.model.cell
    suspect = np.flatnonzero(np.vecdot(symbols.verdicts.scales, sound) > _SUSPECT * sound.sum(axis=1))
    if not len(suspect):
        return symbols.variances
    order, widened = np.argsort(np.fft.fftfreq(cell.num_subcarriers)[cell.bins]), symbols.variances.copy()
    for k in suspect.tolist():
        size, _, log_variances, log_misfits, _ = (each[k] for each in allocation.alphabets)
        half_gap, data = np.sqrt(allocation.gaps[k]), allocation.data[k, sound[k]]
        parts = symbols.values[k, sound[k]].view(np.float32).reshape(*data.shape, 2) / half_gap
        errors = parts - np.clip(2 * np.floor(parts / 2) + 1, 1 - size, size - 1)
        misfits, variances = np.vecdot(errors, errors) * half_gap**2, symbols.variances[k, sound[k]]
        expected = _read(variances, log_variances, log_misfits)
        sums = (np.stack([data, misfits / expected, misfits, expected]) * data).sum(axis=1)
        sums[:, order] = ndimage.convolve1d(sums[:, order], np.ones(_NEIGHBOURS), mode="constant")
        counts = np.maximum(sums[0], 1)
        ratios, found, foreseen = sums[1:] / counts
        if (odd := ratios > 1 + _SIGNIFICANT / np.sqrt(counts) + _SIGNIFICANT / counts).any():
            found *= 1 + _ALLOWANCE / np.sqrt(counts)
            factors = _read(found, log_misfits, log_variances) / _read(foreseen, log_misfits, log_variances)
            widened[k] *= np.where(odd, np.maximum(factors, 1), 1)
    return widened


def _read(values: Real, given: Real, wanted: Real) -> Real:
    """`slicing.look_up`, for arrays."""
    logs = np.log(values + 1e-30)
    read: Real = np.exp(logs + np.interp(logs, given, wanted - given))
    return read
