"""Spatial priors: what the joint receiver believes about where a user's energy comes from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from adaf.phy.frame.geometry import sector_rays, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import trained_covariance, user_subspace
from adaf.phy.methods.joint.calibration import estimate_gains, tapered_spectrum
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.training.angles import strongest_cluster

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


@dataclass(frozen=True, eq=False)
class Aperture:
    """How a plane wave reaches the fit: through each antenna's `gains` [M], then any `whitener` [M, M]."""

    model: CellModel
    gains: Complex | None = None
    whitener: Complex | None = None

    @cached_property
    def ideal_rays(self) -> Complex:
        """Unit-norm rays [G, M] of a calibrated line, at spatial frequencies g / G."""
        antennas, points = self.model.antennas, OVERSAMPLING * self.model.cell.num_antennas
        rays: Complex = steering(antennas, np.arange(points) / points) / np.sqrt(len(antennas))
        return rays

    @cached_property
    def rays(self) -> Complex:
        return self.seen(self.ideal_rays if self.gains is None else self.ideal_rays * self.gains)

    def seen(self, rows: Complex) -> Complex:
        """Return rows [..., M] at the antennas as the fit sees them."""
        return rows if self.whitener is None else rows @ self.whitener

    def plain(self, rows: Complex) -> Complex:
        """Undo `seen`."""
        return rows if self.whitener is None else rows @ np.linalg.inv(self.whitener)

    def to_beams(self, rows: Complex) -> Complex:
        """Return rows [..., M] in the array's beam domain, by a unitary map, with broadside in the middle."""
        beams: Complex = fft.fft(rows * self._alignment, norm="ortho", overwrite_x=True)
        return beams

    def from_beams(self, beams: Complex) -> Complex:
        rows: Complex = fft.ifft(beams, norm="ortho") * self._alignment.conj()
        return rows

    @cached_property
    def _alignment(self) -> Complex:
        signs = 1 - 2 * (np.arange(len(self.model.antennas)) % 2)
        return (signs if self.gains is None else signs * np.exp(-1j * np.angle(self.gains))).astype(
            np.complex64
        )

    def prior(self, spectrum: Real, trained: Complex | None = None) -> "Prior":
        if trained is None:
            trained = np.empty((0, len(self.model.antennas)), np.complex128)
        used = np.flatnonzero(spectrum)
        factor = np.concatenate([np.sqrt(spectrum[used, None]) * self.rays[used], self.seen(trained)])
        return Prior(spectrum, trained, Modes.of(factor))


@dataclass(frozen=True, eq=False)
class Prior:
    """A covariance as a sum of rays on a grid of directions, and of trained vectors that fit any array.

    `spectrum` [G] is the power at each grid point, and `trained` [T, M] holds scaled rows.
    `modes` is the same covariance, decomposed, as seen through one `Aperture`.
    """

    spectrum: Real
    trained: Complex
    modes: Modes


class Beliefs:
    """All that the cell says of directions, which does not depend on the taps."""

    def __init__(self, model: CellModel) -> None:
        self.aperture, self.stated = stated_priors(model)
        self.subspaces = {k: found for k in self.stated if (found := user_subspace(model, k))}
        self.rows = {k: subspace.rows.astype(np.complex64) for k, subspace in self.subspaces.items()}
        # Only direction tells apart users who share a pilot, so none of them can be looked for blindly.
        self.sharing = {user for pair in model.cell.lookalikes for user in pair}

    @cached_property
    def anywhere(self) -> Prior:
        """The prior of a user that may come from any direction."""
        points = len(self.aperture.ideal_rays)
        return self.aperture.prior(np.full(points, 1 / points))


def stated_priors(model: CellModel) -> tuple[Aperture, dict[int, Prior]]:
    """Return what the cell says of its array, and of each user that it says anything of, at unit trace.

    A trained user gets half its trained covariance, which is right for a fixed channel, and half the
    cluster around it, which is right for one that fades.
    """
    users, aperture = model.cell.users, Aperture(model)
    trained = {
        index: _factor(covariance)
        for index, user in enumerate(users)
        if (covariance := trained_covariance(model, user)) is not None
    }
    if trained:
        aperture = Aperture(
            model, estimate_gains(list(trained.values()), aperture.ideal_rays, model.antennas)
        )
    priors = {}
    for index, user in enumerate(users):
        if index in trained:
            spectrum = _cluster_spectrum(aperture, trained[index])
            priors[index] = aperture.prior(spectrum, trained[index] * np.sqrt(1 - spectrum.sum()))
        elif user.sector is not None:
            priors[index] = _sector_prior(aperture, user.sector)
    return aperture, priors


def _factor(covariance: Complex) -> Complex:
    powers, vectors = linalg.eigh(covariance, check_finite=False)
    keep = powers > 1e-4 * powers[-1]
    rows: Complex = np.sqrt(powers[keep] / powers[keep].sum())[:, None] * vectors[:, keep].conj().T
    return rows


def _cluster_spectrum(aperture: Aperture, rows: Complex) -> Real:
    """Return half a unit of power spread over the cluster that holds `rows`, or none if no cluster does."""
    model, points = aperture.model, len(aperture.ideal_rays)
    full = np.zeros((len(rows), model.cell.num_antennas), np.complex128)
    full[:, model.antennas] = rows if aperture.gains is None else rows / aperture.gains
    low, high = strongest_cluster(full.conj().T @ full) * points
    inside = np.unique(np.arange(np.floor(low), np.ceil(high) + 1).astype(int) % points)
    measured, spectrum = tapered_spectrum(full[:, model.antennas], aperture.ideal_rays), np.zeros(points)
    if len(inside) < 0.6 * points and measured[inside].sum() > 0.7 * measured.sum():
        spectrum[inside] = 0.5 / len(inside)
    return spectrum


def _sector_prior(aperture: Aperture, sector: tuple[float, float]) -> Prior:
    """Return the paper's covariance exactly, with its nearest form on the grid for learning to start from."""
    model, spectrum = aperture.model, np.zeros(len(aperture.ideal_rays))
    frequencies, weights = sector_rays(model.cell.num_antennas, model.cell.antenna_spacing, *sector)
    rays = np.sqrt(weights / len(model.antennas))[:, None] * steering(model.antennas, frequencies)
    # Each ray goes to the two grid points beside it; there are too few rays to round to the nearest.
    below, fraction = np.divmod(frequencies * len(spectrum), 1)
    for offset, part in ((0, 1 - fraction), (1, fraction)):
        np.add.at(spectrum, (below.astype(int) + offset) % len(spectrum), weights * part)
    return Prior(spectrum, rays[:0], Modes.of(rays if aperture.gains is None else rays * aperture.gains))
