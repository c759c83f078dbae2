"""Learns the users' priors from the block itself, when those that the cell states do not fit it.

This is sparse Bayesian learning. The residual in a user's pilot basis, looked at along one ray, has a
power that the present priors predict. Rays in use are rescaled by the ratio of the two; where the ratio
is significantly high, rays are added. The prediction allows for what a prior already spans, so the side
lobes of a strong cluster add none, and the covariance keeps the low rank that separates the users.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage, special

from adaf.phy.methods.joint import refinement as kernels
from adaf.phy.methods.joint.calibration import estimate_gains, tapered_spectrum
from adaf.phy.methods.joint.fit import JointFit, Roster
from adaf.phy.methods.joint.priors import OVERSAMPLING
from adaf.phy.numerics.arrays import Array, Complex, Real

_FALSE_GROWTH = 0.03  # The chance, per user and width, that noise alone adds rays.
_WORTH_A_ROUND = 4.0  # Growth, in units of the noise, that calls for another look.
_IRRELEVANT = 0.03  # A ray that fits less than this share of one unknown is dropped.


def relearn(fit: JointFit) -> bool:
    """Update the fit's priors once, and say whether any had to grow or was far too wide."""
    roster, aperture = fit.roster, fit.roster.aperture
    delay_powers, directions = roster.delay_powers, roster.directions
    size, antennas = fit.block.shape
    # What any one user sees as noise: the true noise, and all users' channel errors.
    doubts = (np.sqrt(fit.errors / fit.noise)[..., None].astype(np.float32) * directions)[fit.errors > 0]
    covariance = doubts.conj().T @ doubts + np.eye(antennas)
    root = linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(antennas), lower=True).conj().T
    rays = aperture.rays
    columns, white_columns = rays.conj().T, (rays @ root).conj().T
    # Another user's missing energy raises the residual for all. Only an excess over that is this user's.
    loudness = _power(fit.residual @ columns, axis=0) / (size * fit.noise * _power(white_columns, axis=0))

    strong = delay_powers > 0.2 * delay_powers[:, :1]
    rows = strong.sum(axis=1)
    scales = fit.table[:, kernels.POWER] * np.sum(delay_powers * strong, axis=1) / (rows * fit.noise)
    ratios, expected, vectors = np.empty((len(rows), len(rays))), np.empty((len(rows), len(rays))), []
    for slot, (prior, scale) in enumerate(zip(roster.priors, scales, strict=True)):
        leftovers = _settled_leftovers(fit, slot, strong[slot]) / np.sqrt(rows[slot] * fit.noise)
        spanned = _spanned((np.sqrt(scale * prior.modes.powers)[:, None] * prior.modes.directions) @ root)
        expected[slot] = _unexplained(white_columns, spanned)
        ratios[slot] = _power(leftovers @ columns, axis=0) / expected[slot]
        trained = aperture.seen(prior.trained).conj().T
        change = _power(leftovers @ trained, axis=0) / _unexplained(root.conj().T @ trained, spanned)
        # Trained vectors keep their directions; a fade in one block should not erase any.
        vectors.append(prior.trained * np.sqrt(scale * np.clip(change, 0.2, 5))[:, None])
    spectra = scales[:, None] * np.stack([prior.spectrum for prior in roster.priors])
    spectra, changed = _update_spectra(spectra, ratios, expected, loudness, int(rows.min()))

    priors = list(roster.priors)
    for slot, (spectrum, trained) in enumerate(zip(spectra, vectors, strict=True)):
        if (total := spectrum.sum() + _power(trained, axis=1).sum()) > 0:
            priors[slot] = aperture.prior(spectrum / total, trained / np.sqrt(total))
            fit.table[slot, kernels.POWER] *= total / scales[slot]
    fit.roster = Roster(roster.model, aperture, roster.users, tuple(priors))
    return changed


def trim_gains(fit: JointFit) -> bool:
    """Correct each antenna's gain by how its residual follows the fitted signal, if that is beyond chance."""
    old = fit.roster.aperture
    residual, fitted = old.plain(fit.residual), old.plain(fit.block - fit.residual)
    strength = _power(fitted, axis=0) + 1e-30
    errors = np.sum(fitted.conj() * residual, axis=0) / strength
    errors -= strength @ errors / strength.sum()
    chance = _power(residual, axis=0).sum() / len(residual)
    if strength @ np.abs(errors) ** 2 < (2 + 8 / np.sqrt(len(errors))) * chance:
        return False
    # The channel fit absorbs about a third of any gain error, so a plain step would fall short.
    change = np.exp(1.3 * errors / np.maximum(np.abs(errors), 1))
    fit.channels = old.seen(old.plain(fit.channels) * change).astype(np.complex64)
    fit.see_through(replace(old, gains=change if old.gains is None else change * old.gains))
    return True


def recalibrate(fit: JointFit) -> bool:
    """Look for large antenna errors, which blur every spectrum. If found, restart the priors without them."""
    old, channels = fit.roster.aperture, fit.plain_channels().astype(np.complex128)
    ideal = channels if old.gains is None else channels / old.gains
    gains = estimate_gains(list(ideal), old.ideal_rays, old.model.antennas)
    if gains is None:
        return False
    aperture = replace(old, gains=gains if old.gains is None else gains * old.gains)
    priors = []
    for slot, rows in enumerate(ideal / gains):
        spectrum = tapered_spectrum(rows, old.ideal_rays)
        # What lies flat under the clusters is estimation error. Anything real that goes with it grows back.
        spectrum[spectrum < min(4 * np.median(spectrum), spectrum.mean())] = 0
        priors.append(aperture.prior(spectrum / spectrum.sum()))
        fit.table[slot, kernels.POWER] = np.linalg.norm(channels[slot]) ** 2
    fit.see_through(aperture, priors)
    fit.noise *= 1 + fit.crowding()
    return True


def _settled_leftovers(fit: JointFit, slot: int, rows: Array) -> Complex:
    """Return the residual in a user's pilot basis as a fully converged fit would leave it.

    Along a strong direction that is far smaller than the solver's tolerance, but follows from the channel.
    """
    modes, leftovers = fit.roster.priors[slot].modes, fit.leftovers[slot, rows].astype(np.complex128)
    variances = fit.table[slot, kernels.POWER] * np.outer(fit.roster.delay_powers[slot, rows], modes.powers)
    inside = leftovers @ modes.directions.conj().T
    settled = (inside + fit.channels[slot, rows] @ modes.directions.conj().T) / (1 + variances / fit.noise)
    corrected: Complex = leftovers + (settled - inside) @ modes.directions
    return corrected


def _spanned(factor: Complex) -> Complex:
    """Return S for which (I + factorᴴ factor)⁻¹ = I - Sᴴ S."""
    lower = np.linalg.cholesky(factor @ factor.conj().T + np.eye(len(factor)))
    rows: Complex = linalg.solve_triangular(lower, factor, lower=True, check_finite=False)
    return rows


def _unexplained(columns: Complex, spanned: Complex) -> Real:
    """Return aᴴ (I - Sᴴ S) a for each of the `columns` a."""
    total = _power(columns, axis=0)
    return np.maximum(total - _power(spanned @ columns, axis=0), 1e-13 * total + 1e-300)


def _update_spectra(
    spectra: Real, ratios: Real, expected: Real, loudness: Real, rows: int
) -> tuple[Real, bool]:
    """Return the new spectra [K, G], in units of the noise, and whether any moved significantly."""
    points, growth = spectra.shape[1], np.zeros_like(spectra)
    # Narrow windows find rays and edges; wide ones find energy that is spread thin.
    width = 1
    while width <= points:
        samples = rows * (width + 1) / OVERSAMPLING
        threshold = special.gammainccinv(samples, _FALSE_GROWTH * OVERSAMPLING / points) / samples
        level = np.maximum(_smooth(loudness, width), 1)
        excess = _smooth(np.where(growth > 0, level, ratios), width)
        significant = excess > (threshold + 0.05) * level
        found = ndimage.maximum_filter1d(significant, min(width, 3), mode="wrap") & (growth == 0)
        growth[found] = (np.maximum(excess - 0.8 * level, 0) / expected)[found] / OVERSAMPLING
        width = 3 if width == 1 else 4 * width + 1
    shares = spectra * expected
    rescale = np.clip(_smooth(ratios, 3 if rows >= 6 else 2 * (12 // rows) + 1), 0.02, 4)
    kept = np.where((shares * rescale < _IRRELEVANT) & (rescale < 1), 0, spectra * rescale)
    too_wide = np.sum(shares * (rescale < 0.2), axis=1) > 0.15 * shares.sum(axis=1) + 0.5
    moved = too_wide | (np.sum(growth * expected, axis=1) > _WORTH_A_ROUND)
    return np.where(growth > 0, spectra + growth, kept), bool(moved.any())


def _smooth(values: Real, width: int) -> Real:
    smoothed: Real = ndimage.uniform_filter1d(values, width, mode="wrap")
    return smoothed


def _power(values: Complex, axis: int) -> Real:
    power: Real = (values.real**2 + values.imag**2).sum(axis=axis, dtype=np.float64)
    return power
