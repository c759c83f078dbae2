"""Widens the error variances on subcarriers that are worse than their blocks all through the frame.

A spur does that, and so does a moving channel that has lost its lock on a part of the band.
"""

import numpy as np
from scipy import ndimage

from adaf.phy.detection.decisions import Decisions
from adaf.phy.numerics.arrays import Real

_SUSPECT = 1.25  # Only users whose blocks have had this many times the expected errors are examined.
_NEIGHBOURS = 3  # Subcarriers that are judged together.
# In deviations of chance: the excess that counts, and the allowance that is then added, since wrong decisions
# hide all but a little of the error.
_SIGNIFICANT, _ALLOWANCE = 4.0, 1.5


def calibrate_subcarriers(decisions: Decisions) -> None:
    sound = decisions.visited & ~decisions.lost & (decisions.counts > 0)
    suspect = np.vecdot(decisions.verdicts.scales, sound) > _SUSPECT * sound.sum(axis=1)
    order = np.argsort(np.fft.fftfreq(decisions.cell.num_subcarriers)[decisions.cell.bins])
    for k in np.flatnonzero(suspect & ~decisions.precoded).tolist():
        size, _, log_variances, log_misfits, _ = (each[k] for each in decisions.alphabets)
        half_gap, data = np.sqrt(decisions.gaps[k]), decisions.grid.data[k, sound[k]]
        parts = decisions.values[k, sound[k]].view(np.float32).reshape(*data.shape, 2) / half_gap
        misfits = ((parts - np.clip(2 * np.floor(parts / 2) + 1, 1 - size, size - 1)) ** 2).sum(
            axis=2
        ) * half_gap**2
        variances = decisions.variances[k, sound[k]]
        expected = _read(variances, log_variances, log_misfits)
        sums = (np.stack([data, misfits / expected, misfits, expected]) * data).sum(axis=1)
        sums[:, order] = ndimage.convolve1d(sums[:, order], np.ones(_NEIGHBOURS), mode="constant")
        counts = np.maximum(sums[0], 1)
        ratios, found, foreseen = sums[1:] / counts
        if (odd := ratios > 1 + _SIGNIFICANT / np.sqrt(counts) + _SIGNIFICANT / counts).any():
            found *= 1 + _ALLOWANCE / np.sqrt(counts)
            factors = _read(found, log_misfits, log_variances) / _read(foreseen, log_misfits, log_variances)
            decisions.variances[k] *= np.where(odd, np.maximum(factors, 1), 1)


def _read(values: Real, given: Real, wanted: Real) -> Real:
    """`misfit.look_up`, for arrays."""
    logs = np.log(values + 1e-30)
    read: Real = np.exp(logs + np.interp(logs, given, wanted - given))
    return read
