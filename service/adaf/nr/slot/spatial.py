"""What many antennas add in hard slots: a user's directions, and those of an interferer."""

import numpy as np
from scipy import fft, linalg

from adaf.nr.slot.records import ORDERS, STREAM, Course, Fit, Streams
from adaf.phy.numerics.arrays import Complex, power

_FEWEST_BEAMS = 8


def whitener(rest: Complex) -> Complex:
    """Return the matrix [M, M] that makes the strong directions of `rest` [M, ...] as weak as the others."""
    rows = rest.reshape(len(rest), -1)
    powers, directions = linalg.eigh(rows @ rows.conj().T)
    usual = max(float(np.median(powers)), 1e-6 * float(powers[-1]), 1e-30)
    mixer: Complex = (directions * np.sqrt(usual / np.maximum(powers, usual))).conj().T
    return mixer


def shrink_beams(fit: Fit, course: Course, streams: Streams) -> Fit:
    """Redo the Wiener filter of each stream's taps with its power in each DFT beam.

    A spectrum that is no more uneven than chance would make it is left flat, as that of an array is which is
    not a calibrated line.
    """
    if fit.taps.shape[2] < _FEWEST_BEAMS or fit.coloured.any():
        return fit
    taps, filters = fft.fft(fit.taps), fft.fft(fit.filters)
    owners = np.repeat(streams.users[fit.patches[:, STREAM]], fit.patches[:, ORDERS])
    for user, weights in enumerate(course.weights.mean(axis=1)):
        own = np.flatnonzero(owners == user)
        kept, seen = fit.shrinks[own, None], power(np.tensordot(weights, taps[:, own], 1))
        excess = (kept * (seen / (seen.mean(axis=1, keepdims=True) + 1e-30) - 1)).sum(axis=0)
        weight = max(float((kept**2).sum()), 1e-30)
        excess = (2 * excess + np.roll(excess, 1) + np.roll(excess, -1)) / (4 * weight)
        chance = 3 / 8 / weight
        shares = np.maximum(1 + excess * max(1 - chance / (np.mean(excess**2) + 1e-30), 0), 0.02)
        factors = (shares / (kept * shares + 1 - kept)).astype(np.float32)
        taps[:, own] *= factors
        filters[:, own] *= factors
    return fit._replace(taps=fft.ifft(taps), filters=fft.ifft(filters))
