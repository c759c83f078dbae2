"""The joint Cramér-Rao bound of a cell, as the array grows large.

A large array's covariances are diagonal in spatial frequency, so each direction is a problem of its
own, shared by the few users whose sectors cover it. Each user's information is the sum over
directions of what those users' pilots leave of it.
"""

import numpy as np
from scipy import linalg, ndimage

from adaf.analysis.bounds import cfo_sensitivity
from adaf.analysis.schedule import Schedule
from adaf.phy.errors import InputError
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.geometry import spatial_frequency
from adaf.phy.numerics.arrays import Array, Complex, Real

_POINTS_PER_BEAM, _RAYS_PER_POINT = 3, 32
_LEAST_NOISE = 1e-11  # Of a direction's power, to keep a noiseless bound's matrix invertible.
# Taps lose nearly equal shares, so this many stand for all.
_PROBED_TAPS = 16
_MAX_MULTIPLICATIONS = 3e10


def retained_information(schedule: Schedule, noise_variance: float) -> dict[int, float]:
    """Return the share of its single-user information that each user keeps among the others."""
    model, users = schedule.model, list(schedule.powers)
    spectra = np.stack([_angular_spectrum(schedule, k) for k in users])
    groups, labels = np.unique(spectra > 0, axis=1, return_inverse=True)
    _check_work(model.cell, groups)
    signals, probes = [], []
    for k in users:
        basis = model.pilot_bases[k]
        signals.append(basis.vectors.T * basis.gains * np.sqrt(schedule.powers[k] / len(model.cell.delays)))
        probe = cfo_sensitivity(model, k)[:, :: -(-len(model.cell.delays) // _PROBED_TAPS)]
        probes.append(probe / np.linalg.norm(probe))
    neighbours = list(zip(*np.nonzero(groups @ groups.T), strict=True))
    grams = {(i, j): signals[i].conj().T @ signals[j] for i, j in neighbours if i <= j}
    grams |= {(j, i): gram.conj().T for (i, j), gram in grams.items()}
    crossings = {(i, j): signals[i].conj().T @ probes[j] for i, j in neighbours}
    lost = np.zeros(len(users))
    for label, group in enumerate(groups.T):
        members, spectrum = np.flatnonzero(group), spectra[:, labels.ravel() == label]
        if len(members) < 2:
            continue
        gram = np.block([[grams[i, j] for j in members] for i in members])
        crossing = np.block([[crossings[i, j] for j in members] for i in members])
        density = np.repeat(spectrum[members].mean(1), [signals[i].shape[1] for i in members])
        shares = _absorbed(gram, noise_variance / density, crossing).reshape(len(members), -1).sum(1)
        lost[members] += shares * spectrum[members].sum(1) / spectra.shape[1]
    return {k: max(1 - float(share), 1e-12) for k, share in zip(users, lost, strict=True)}


def _absorbed(gram: Complex, ridge: Real, crossing: Complex) -> Real:
    gram[np.diag_indices(len(gram))] += np.maximum(ridge, _LEAST_NOISE * gram.diagonal().real)
    whitened = linalg.solve_triangular(np.linalg.cholesky(gram), crossing, lower=True)
    energy: Real = (np.abs(whitened) ** 2).sum(0)
    return energy


def _angular_spectrum(schedule: Schedule, index: int) -> Real:
    """Return a user's power density over spatial frequency modulo 1 (mean 1), blurred by one beam."""
    cell, user = schedule.model.cell, schedule.model.cell.users[index]
    if user.sector is None or schedule.subspaces[index].beams is None:
        raise InputError(
            "outside_validity", f"it needs sectors, and none explains the channel of {user.user_id!r}"
        )
    aoa, spread = user.sector
    points = _POINTS_PER_BEAM * cell.num_antennas
    count = int(_RAYS_PER_POINT * points * cell.antenna_spacing * np.radians(spread)) + 2
    frequencies = spatial_frequency(aoa + spread * np.linspace(-1, 1, count), cell.antenna_spacing)
    hits = np.bincount(np.rint(frequencies * points).astype(int) % points, minlength=points)
    blurred = ndimage.convolve1d(hits, np.ones(_POINTS_PER_BEAM, int), mode="wrap")
    density: Real = blurred / blurred.mean()
    return density


def _check_work(cell: Cell, groups: Array) -> None:
    sizes = groups.sum(0) * float(len(cell.delays))
    pairs = np.count_nonzero(groups @ groups.T)
    work = (sizes**3 / 2 + 300 * sizes**2).sum() + pairs * cell.num_subcarriers * len(cell.delays) ** 2
    if work > _MAX_MULTIPLICATIONS:
        raise InputError(
            "too_large",
            f"the joint bound needs {work:.1e} multiplications, with up to {groups.sum(0).max()} users in "
            f"one direction; expected at most {_MAX_MULTIPLICATIONS:.0e}",
        )
