"""Finds each antenna's unknown gain and phase from the users' channels.

On an uncalibrated line every user's covariance has full rank, and nothing separates users in space.
But all users see the same errors, and undoing them makes every angular spectrum sparse again. So the
gains are those under which the channels are most likely, given spectra that are refitted in turn.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage

from adaf.phy.numerics.arrays import Complex, Integer, Real

_ROUNDS = 8
_FEWEST_ANTENNAS = 8  # Fewer resolve no spectrum to make sparse.
# Progress, in nats per antenna and channel row, that is more than the gains' own freedom can fake.
_WORTHWHILE, _BY_CHANCE = 0.12, 3  # The second is divided by the channel rows that count.
_STALLED = 0.02  # In the same nats, for one round.
_SPECTRUM_FLOOR = 1e-5  # Of its mean: about the taper's far side lobes.


def estimate_gains(channels: Sequence[Complex], grid: Complex, antennas: Integer) -> Complex | None:
    """Return gains [M] for users' channel rows ([*, M] each), or None if the array is no better for them.

    A phase ramp across the array only turns all angles, so the one that leaves the gains flattest is taken.
    """
    rows = [each / np.linalg.norm(each) for each in channels if np.linalg.norm(each) > 0]
    if not rows or len(antennas) < _FEWEST_ANTENNAS:
        return None
    plain = np.ones(len(antennas), np.complex128)
    start = _flatness(_spectra(rows, plain, grid))
    correction = min(plain, _chained(rows, antennas), key=lambda each: _flatness(_spectra(rows, each, grid)))
    covariances, last = [each.conj().T @ each for each in rows], np.inf
    for _ in range(_ROUNDS):
        spectra = _spectra(rows, correction, grid)
        flatness = _flatness(spectra)
        if flatness > last - _STALLED:
            break
        last, correction = flatness, _most_likely(covariances, spectra, correction, grid)
    freedom = sum(1 / np.linalg.norm(covariance) ** 2 for covariance in covariances)
    if not start - _flatness(_spectra(rows, correction, grid)) > _WORTHWHILE + _BY_CHANCE / freedom:
        return None
    gains = 1 / correction
    gains *= grid[np.argmax(np.abs(grid.conj() @ gains))].conj()
    normalised: Complex = gains / np.sqrt(np.mean(np.abs(gains) ** 2))
    return normalised


def tapered_spectrum(rows: Complex, grid: Complex) -> Real:
    """Return the rows' power along each ray of `grid`, with side lobes low enough to show what is empty."""
    taper = np.hanning(rows.shape[1] + 2)[1:-1]
    power = np.sum(np.abs((rows * taper) @ grid.conj().T) ** 2, axis=0) / np.mean(taper**2)
    smoothed: Real = ndimage.uniform_filter1d(power, 3, mode="wrap")
    return smoothed


def _spectra(rows: Sequence[Complex], correction: Complex, grid: Complex) -> Real:
    spectra = np.stack([tapered_spectrum(each * correction, grid) for each in rows])
    floored: Real = spectra / spectra.mean(axis=1, keepdims=True) + _SPECTRUM_FLOOR
    return floored


def _flatness(spectra: Real) -> float:
    return float(np.log(spectra).mean())


def _chained(rows: Sequence[Complex], antennas: Integer) -> Complex:
    """Return a first correction from neighbours' phase steps, each the user's plus the array's."""
    steps = np.stack([np.sum(each[:, :-1].conj() * each[:, 1:], axis=0) for each in rows])
    gaps = np.diff(antennas)
    users = np.angle(np.linalg.svd(steps * (gaps == 1), full_matrices=False)[0][:, 0])
    common = np.angle(np.sum(steps * np.exp(-1j * np.outer(users, gaps)), axis=0))
    power = sum(np.sum(np.abs(each) ** 2, axis=0) for each in rows)
    correction: Complex = np.exp(-1j * np.cumsum([0, *common])) / np.sqrt(power + 1e-6 * np.mean(power))
    return correction


def _most_likely(
    covariances: Sequence[Complex], spectra: Real, correction: Complex, grid: Complex
) -> Complex:
    """Lower gᴴ A g - Σ log |g|², the channels' negative log-likelihood in the correction g."""
    cost = np.zeros_like(covariances[0])
    for covariance, spectrum in zip(covariances, spectra, strict=True):
        cost += covariance * linalg.inv((grid.conj().T * spectrum) @ grid, check_finite=False).T
    factor = linalg.cho_factor(cost + 1e-9 * np.mean(np.diag(cost).real) * np.eye(len(cost)))
    for _ in range(6):
        solved = linalg.cho_solve(factor, 1 / correction.conj())
        # The plain iteration overshoots in magnitude, so that takes half a step.
        correction = solved * np.sqrt(np.abs(correction / solved))
    return correction
