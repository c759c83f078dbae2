"""Learns the users' priors from the block itself, when those that the cell states do not fit it.

This is sparse Bayesian learning. The residual in a user's pilot basis, looked at along one ray, has a
power that the present priors predict. Rays in use are rescaled by the ratio of the two; where the ratio
is significantly high, rays are added. The prediction allows for what a prior already spans, so the side
lobes of a strong cluster add none, and the covariance keeps the low rank that separates the users.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special
from scipy.linalg import lapack

from adaf.phy.estimation.calibration import estimate_gains, tapered_spectrum
from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.estimation.prior_set import PriorSet
from adaf.phy.estimation.priors import OVERSAMPLING, Prior
from adaf.phy.numerics.arrays import Complex, Integer, Real, power

_FALSE_GROWTH = 0.03  # The chance, per user and width, that noise alone adds rays.
_WORTH_A_ROUND = 4.0  # Growth, in units of the noise, that calls for another look.
_IRRELEVANT = 0.03  # A ray that fits less than this share of one unknown is dropped.
_STRONG_MODE = 0.2  # Delay modes with this share of the strongest's power count as its equals.
# Limits on one update's factor, for a trained vector (a fade in one block should erase none) and for a ray.
_TRAINED_STEP, _RAY_STEP = (0.2, 5.0), (0.02, 4.0)
_RATIO_BIAS = 0.05  # The error allowed in the predicted power.
_REGROWN = 0.8  # Growth aims this far below the predicted level, so that one update is enough.
# A prior is far too wide if rays that hold this share of its unknowns are rescaled by less than this.
_WIDE_SHARE, _WIDE_STEP = 0.15, 0.2
_POOLED = 12  # Rays are rescaled by a ratio that is averaged over about twice as many samples.
# Gain errors are believed at twice the energy that chance gives them, and this many of its deviations.
_GAIN_DEVIATIONS = 8
_GAIN_STEP = 1.3  # The channel fit absorbs about a third of any gain error, so a plain step would fall short.
_RESOLVED = 1e-6  # Of a Gram matrix's trace: what single precision leaves of it.
_OVER_FLOOR = 4  # A spectrum's clusters stand this many times above its median, or above its mean.


def relearned(fit: JointFit) -> tuple[JointFit, bool]:
    """Return a start with the priors updated once, and say whether any had to grow or was far too wide."""
    aperture, known, pilots = fit.aperture, fit.known, fit.pilots.record
    size, antennas = fit.shape
    # What any one user sees as noise: the true noise, and all users' channel errors.
    erring = known.errors > 0
    deviations = np.sqrt(known.errors[erring, None] / fit.noise).astype(np.float32)
    errors = deviations * fit.priors.directions[erring]
    gram = errors.conj().T @ errors
    root = _inverse_root(gram + (1 + _RESOLVED * gram.trace().real) * np.eye(antennas))
    inverse, unspanned = root.conj().T @ root, _power(aperture.along_rays(root), axis=0)
    # Another user's missing energy raises the residual for all. Only an excess over that is this user's.
    common = _power(aperture.along_rays(fit.residual), axis=0) / (size * fit.noise * unspanned)

    ratios, expected, spectra = np.empty((3, len(fit.users), len(unspanned)))
    scales, vectors, fewest = [], [], size
    for index, prior in enumerate(fit.priors.each):
        own = fit.pilots.rows(index)
        rows = own.start + np.flatnonzero(pilots.powers[own] > _STRONG_MODE * pilots.powers[own.start])
        scale, fewest = known.energies[index] * pilots.powers[rows].mean() / fit.noise, min(fewest, len(rows))
        leftovers = _settled_leftovers(fit, index, rows) / np.sqrt(len(rows) * fit.noise)
        # With C that covariance and F the prior's factor, (C + Fᴴ F)⁻¹ = C⁻¹ - spannedᴴ spanned.
        factor = np.sqrt(scale * prior.modes.powers)[:, None] * prior.modes.directions
        weighted = factor @ inverse
        spanned = _inverse_root(weighted @ factor.conj().T + np.eye(len(factor))) @ weighted
        expected[index] = _unexplained(unspanned, aperture.along_rays(spanned))
        ratios[index] = _power(aperture.along_rays(leftovers), axis=0) / expected[index]
        spectra[index], trained = scale * prior.spectrum, prior.trained
        if trained is not None:
            columns = aperture.seen(trained).conj().T
            predicted = _unexplained(_power(root @ columns, axis=0), spanned @ columns)
            change = np.clip(_power(leftovers @ columns, axis=0) / predicted, *_TRAINED_STEP)
            trained = trained * np.sqrt(scale * change)[:, None]
        scales.append(scale)
        vectors.append(trained)
    updated, changed = _update_spectra(spectra, ratios, expected, common, fewest)

    priors, energies = list(fit.priors.each), known.energies.copy()
    for index, (spectrum, trained) in enumerate(zip(updated, vectors, strict=True)):
        if (total := spectrum.sum() + (0 if trained is None else _power(trained, axis=1).sum())) > 0:
            scaled = None if trained is None else trained / np.sqrt(total)
            priors[index] = Prior(aperture, spectrum / total, scaled, measured=True)
            energies[index] *= total / scales[index]
    return replace(
        fit, priors=PriorSet(aperture, tuple(priors)), known=known._replace(energies=energies)
    ), changed


def with_trimmed_gains(fit: JointFit) -> JointFit | None:
    """Correct each antenna's gain by how its residual follows the fitted signal, if that is beyond chance."""
    old = fit.aperture
    residual = old.plain(fit.residual)
    fitted = fit.received - residual
    strength = _power(fitted, axis=0) + 1e-30
    errors = np.sum(fitted.conj() * residual, axis=0) / strength
    errors -= strength @ errors / strength.sum()
    chance = _power(residual, axis=0).sum() / len(residual)
    if strength @ np.abs(errors) ** 2 < (2 + _GAIN_DEVIATIONS / np.sqrt(len(errors))) * chance:
        return None
    change = np.exp(_GAIN_STEP * errors / np.maximum(np.abs(errors), 1))
    aperture = replace(old, gains=change if old.gains is None else change * old.gains)
    return fit.through(aperture, channels=old.plain(fit.signals.channels) * change)


def recalibrated(fit: JointFit) -> JointFit | None:
    """Look for large antenna errors, which blur every spectrum. If found, restart the priors without them."""
    old = fit.aperture
    channels = old.plain(fit.channels).astype(np.complex128)
    ideal = channels if old.gains is None else channels / old.gains
    if (gains := estimate_gains(list(ideal), old.ideal_rays, old.model.antennas)) is None:
        return None
    aperture, priors = replace(old, gains=gains if old.gains is None else gains * old.gains), []
    for rows in ideal / gains:
        spectrum = tapered_spectrum(rows, old.ideal_rays)
        # What lies flat under the clusters is estimation error. Anything real that goes with it grows back.
        spectrum[spectrum < min(_OVER_FLOOR * np.median(spectrum), spectrum.mean())] = 0
        priors.append(Prior(aperture, spectrum / spectrum.sum(), measured=True))
    return replace(
        fit.through(aperture, priors),
        known=fit.known._replace(energies=power(channels).sum(axis=(1, 2))),
        noise=fit.noise * (1 + fit.noise_enhancement),
    )


def _settled_leftovers(fit: JointFit, index: int, rows: Integer) -> Complex:
    """Return the residual in a user's pilot basis as a fully converged fit would leave it.

    Along a strong direction that is far smaller than the solver's tolerance, but follows from the channel.
    """
    modes, leftovers = fit.priors.each[index].modes, fit.signals.leftovers[rows]
    snrs = fit.known.energies[index] / fit.noise * np.outer(fit.pilots.record.powers[rows], modes.powers)
    columns = modes.directions.conj().T
    inside = leftovers @ columns
    settled = (inside + fit.signals.channels[rows] @ columns) / (1 + snrs)
    corrected: Complex = leftovers + (settled - inside) @ modes.directions
    return corrected


def _inverse_root(covariance: Complex) -> Complex:
    """Return the lower triangle T for which Tᴴ T is the inverse."""
    root: Complex = lapack.ztrtri(np.linalg.cholesky(covariance), lower=True)[0]
    return root


def _unexplained(total: Real, spanned: Complex) -> Real:
    """Return what the columns of `spanned` leave of each `total`, to the precision that it has."""
    return np.maximum(total - _power(spanned, axis=0), 1e-13 * total + 1e-300)


def _update_spectra(
    spectra: Real, ratios: Real, expected: Real, common: Real, rows: int
) -> tuple[Real, bool]:
    """Return the new spectra [K, G], in units of the noise, and whether any moved significantly."""
    points, growth = spectra.shape[1], np.zeros_like(spectra)
    # Narrow windows find rays and edges; wide ones find energy that is spread thin.
    width = 1
    while width <= points:
        samples = rows * (width + 1) / OVERSAMPLING
        threshold = special.gammainccinv(samples, _FALSE_GROWTH * OVERSAMPLING / points) / samples
        level = np.maximum(_smooth(common, width), 1)
        excess = _smooth(np.where(growth > 0, level, ratios), width)
        significant = excess > (threshold + _RATIO_BIAS) * level
        found = ndimage.maximum_filter1d(significant, min(width, 3), mode="wrap") & (growth == 0)
        growth[found] = (np.maximum(excess - _REGROWN * level, 0) / expected)[found] / OVERSAMPLING
        width = 3 if width == 1 else 4 * width + 1
    shares = spectra * expected
    rescale = np.clip(_smooth(ratios, 3 if 2 * rows >= _POOLED else 2 * (_POOLED // rows) + 1), *_RAY_STEP)
    kept = np.where((shares * rescale < _IRRELEVANT) & (rescale < 1), 0, spectra * rescale)
    too_wide = np.sum(shares * (rescale < _WIDE_STEP), axis=1) > _WIDE_SHARE * shares.sum(axis=1) + 0.5
    moved = too_wide | (np.sum(growth * expected, axis=1) > _WORTH_A_ROUND)
    return np.where(growth > 0, spectra + growth, kept), bool(moved.any())


def _smooth(values: Real, width: int) -> Real:
    smoothed: Real = ndimage.uniform_filter1d(values, width, mode="wrap")
    return smoothed


def _power(values: Complex, axis: int) -> Real:
    total: Real = power(values).sum(axis=axis, dtype=np.float64)
    return total
