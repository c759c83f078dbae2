"""Where each user's power lies in space, by what the cell says."""

import numpy as np

from adaf.phy.errors import InputError
from adaf.phy.frame.geometry import sector_rays, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.methods.adaf.beams import Subspace, sector_explains, trained_covariance, user_subspace
from adaf.phy.numerics.arrays import Complex

_RANK_TOLERANCE = 1e-6  # Modes over 120 dB down are rounding error.


def known_subspace(model: CellModel, index: int) -> Subspace:
    subspace = user_subspace(model, index)
    if subspace is None:
        user_id = model.cell.users[index].user_id
        raise InputError("untrained", f"user {user_id!r} has no aoa_deg; give angles or train the cell")
    return subspace


def channel_modes(model: CellModel, index: int) -> Complex:
    """Return orthogonal rows F [r, M] such that a white unit vector times F is a channel of unit power.

    FᴴF is the sector's R of Eq. (59), or the trained covariance where the sector does not explain that.
    """
    checkpoint()
    cell, user = model.cell, model.cell.users[index]
    if user.sector is not None and sector_explains(model, user):
        frequencies, weights = sector_rays(cell.num_antennas, cell.antenna_spacing, *user.sector)
        rays = np.sqrt(weights)[:, None] * steering(model.antennas, frequencies)
        _, gains, rows = np.linalg.svd(rays, full_matrices=False)
    else:
        known_subspace(model, index)
        powers, vectors = np.linalg.eigh(np.asarray(trained_covariance(model, user)))
        gains, rows = np.sqrt(powers.clip(0)), vectors.conj().T
    modes: Complex = (gains[:, None] * rows)[gains > _RANK_TOLERANCE * gains.max()]
    return modes
