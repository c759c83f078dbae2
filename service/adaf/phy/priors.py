"""Spatial priors: what the joint receiver believes about where a user's energy comes from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from adaf.phy.arrays import Complex, Real
from adaf.phy.geometry import sector_rays, steering
from adaf.phy.model import CellModel
from adaf.phy.subspace import sector_explains, trained_covariance

# Grid points per DFT beam. One would not do: a ray between two beams leaks into all the others.
OVERSAMPLING = 2


@dataclass(frozen=True, eq=False)
class Modes:
    """A covariance E[hᴴh] as orthonormal rows `directions` [R, M] and their `powers` [R], descending."""

    directions: Complex
    powers: Real

    @classmethod
    def of(cls, factor: Complex) -> "Modes":
        """Decompose factorᴴ @ factor, through whichever Gram matrix is smaller."""
        wide = len(factor) < factor.shape[1]
        powers, vectors = linalg.eigh(
            factor @ factor.conj().T if wide else factor.conj().T @ factor, check_finite=False, driver="evd"
        )
        keep = np.flatnonzero(powers > 1e-9 * powers[-1])[::-1]
        rows = vectors[:, keep].conj().T
        if wide:
            rows = (rows / np.sqrt(powers[keep, None])) @ factor
        return cls(np.ascontiguousarray(rows, np.complex64), powers[keep])

    @cached_property
    def footprint(self) -> Real:
        """Each direction's share in each DFT beam, [R, M]."""
        shares: Real = np.abs(fft.fft(self.directions, norm="ortho")) ** 2
        return shares


@dataclass(frozen=True, eq=False)
class Prior:
    """A covariance as a sum of rays on a grid of directions, and of trained vectors that fit any array.

    `spectrum` [G] is the power at each grid point, and `trained` [T, M] holds scaled rows.
    `modes` is the same covariance, decomposed.
    """

    spectrum: Real
    trained: Complex
    modes: Modes

    @classmethod
    def of(cls, spectrum: Real, trained: Complex, grid: Complex, whitener: Complex | None = None) -> "Prior":
        used = np.flatnonzero(spectrum)
        factor = np.concatenate([np.sqrt(spectrum[used, None]) * grid[used], trained])
        return cls(spectrum, trained, Modes.of(factor if whitener is None else factor @ whitener))


def ray_grid(model: CellModel) -> Complex:
    """Return unit-norm rays [G, M] at spatial frequencies g / G."""
    points = OVERSAMPLING * model.cell.num_antennas
    return steering(model.antennas, np.arange(points) / points) / np.sqrt(len(model.antennas))


def stated_prior(model: CellModel, index: int) -> Prior | None:
    """Return what the cell says of a user, at unit trace: its sector, its training, or half of each."""
    cell, user = model.cell, model.cell.users[index]
    antennas, covariance = len(model.antennas), trained_covariance(model, user)
    spectrum = np.zeros(OVERSAMPLING * cell.num_antennas)
    rays = trained = np.empty((0, antennas), np.complex128)
    if user.sector is not None and sector_explains(model, user):
        aoa, spread = user.sector
        share = 1.0 if covariance is None else 0.5
        frequencies, weights = sector_rays(cell.num_antennas, cell.antenna_spacing, aoa, spread)
        rays = np.sqrt(share * weights / antennas)[:, None] * steering(model.antennas, frequencies)
        # Each ray goes to the two grid points beside it; there are too few rays to round to the nearest.
        below, fraction = np.divmod(frequencies * len(spectrum), 1)
        for offset, part in ((0, 1 - fraction), (1, fraction)):
            np.add.at(spectrum, (below.astype(int) + offset) % len(spectrum), share * weights * part)
    if covariance is not None:
        powers, vectors = linalg.eigh(covariance, check_finite=False)
        keep = powers > 1e-5 * powers[-1]
        trained = (
            np.sqrt(powers[keep] / powers.sum() * (1 - spectrum.sum()))[:, None] * vectors[:, keep].conj().T
        )
    if not len(rays) + len(trained):
        return None
    return Prior(spectrum, trained, Modes.of(np.concatenate([rays, trained])))
