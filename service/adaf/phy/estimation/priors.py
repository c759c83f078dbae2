"""Spatial priors: what the joint receiver believes about where a user's energy comes from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from adaf.phy.frame.geometry import steering
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Mask, Real

# Grid points per DFT beam. One would not do: a ray between two beams leaks into all the others.
OVERSAMPLING = 2
_MAIN = 1e-3  # The directions with this share of the strongest's power are where a prior says the user is.
_WEAKEST = 1e-9  # Of the strongest direction's power: 20 dB under the least noise that the fit believes.


@dataclass(frozen=True, eq=False)
class Modes:
    """A covariance E[hᴴh] as orthonormal rows `directions` [R, M] and their `powers` [R], descending."""

    directions: Complex
    powers: Real

    @classmethod
    def of(cls, factor: Array) -> "Modes":
        """Decompose factorᴴ @ factor, through whichever Gram matrix is smaller."""
        wide = len(factor) < factor.shape[1]
        powers, vectors = np.linalg.eigh(factor @ factor.conj().T if wide else factor.conj().T @ factor)
        keep = np.flatnonzero(powers > _WEAKEST * powers[-1])[::-1]
        rows = vectors[:, keep].conj().T
        if wide:
            rows = (rows / np.sqrt(powers[keep, None])) @ factor
        return cls(np.ascontiguousarray(rows, np.complex64), powers[keep])

    @property
    def main(self) -> Mask:
        main: Mask = self.powers > _MAIN * self.powers[0]
        return main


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
        return rows if self.whitener is None else rows @ self._colouring

    @cached_property
    def _colouring(self) -> Complex:
        assert self.whitener is not None
        return np.linalg.inv(self.whitener)

    def along_rays(self, rows: Complex) -> Complex:
        """Return rows [..., M] @ `rays`ᴴ, by FFT."""
        model = self.model
        rows = rows if self.whitener is None else rows @ self.whitener.conj().T
        rows = rows if self.gains is None else rows * self.gains.conj().astype(rows.dtype)
        padded = np.zeros((*rows.shape[:-1], OVERSAMPLING * model.cell.num_antennas), rows.dtype)
        places = model.antennas if model.dropped else slice(rows.shape[-1])
        padded[..., places] = rows * len(model.antennas) ** -0.5
        sums: Complex = fft.ifft(padded, norm="forward", overwrite_x=True)
        return sums

    def modes(self, spectrum: Real, trained: Complex | None) -> Modes:
        """Decompose a `Prior`'s covariance."""
        used = np.flatnonzero(spectrum)
        amplitudes = np.sqrt(spectrum[used, None])
        if trained is not None:
            return Modes.of(np.concatenate([amplitudes * self.rays[used], self.seen(trained)]))
        if self.gains is not None or self.whitener is not None or self.model.dropped:
            return Modes.of(amplitudes * self.rays[used])
        real = Modes.of(amplitudes * self._real_rays[used])
        rows = real.directions * np.complex64(0.5 + 0.5j)
        return Modes(rows + rows[:, ::-1].conj(), real.powers)

    @cached_property
    def _real_rays(self) -> Real:
        """About its middle a whole line's rays are conjugate symmetric, so Re + Im maps them unitarily.

        A real eigenproblem takes a third of the time.
        """
        antennas, points = self.model.antennas, len(self.ideal_rays)
        rays = self.ideal_rays * np.exp(2j * np.pi * antennas.mean() * np.arange(points) / points)[:, None]
        real: Real = rays.real + rays.imag
        return real


@dataclass(frozen=True, eq=False)
class Prior:
    """A covariance as a sum of rays on a grid of directions, and of trained vectors that fit any array.

    `spectrum` [G] is the power at each grid point, and `trained` [T, M] holds scaled rows. If the grid only
    approximates the covariance, `exact` holds a factor of it. A `measured` prior covers what the samples
    showed of the user.
    """

    aperture: Aperture
    spectrum: Real
    trained: Complex | None = None
    exact: Complex | None = None
    measured: bool = False

    def through(self, aperture: Aperture) -> "Prior":
        return self if aperture is self.aperture else replace(self, aperture=aperture, exact=None)

    @cached_property
    def modes(self) -> Modes:
        """The covariance as seen through the `aperture`."""
        return (
            self.aperture.modes(self.spectrum, self.trained) if self.exact is None else Modes.of(self.exact)
        )
