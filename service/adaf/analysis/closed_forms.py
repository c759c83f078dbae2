"""The paper's Section IV: ADAF's mean squared error at high SNR, under a uniform delay profile.

The equations are the paper's, with the pilots' energy and the numerical rank of B in place of N and L
where guard bands make those differ.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaf.analysis.bounds import cfo_sensitivity
from adaf.analysis.schedule import Schedule
from adaf.phy.errors import InputError
from adaf.phy.methods.adaf.beams import most_branches
from adaf.phy.numerics.arrays import Complex, Real
from adaf.simulation.channels import complex_noise

# The least curvature, as a share of that with endless pilots, at which the cost is still a parabola.
_FLATTEST = 0.05
_VANISHING = 1e-6  # At this curvature the denominator of Eq. (24) is 0.


@dataclass(frozen=True, eq=False)
class ClosedForms:
    """One user's forms. Each takes the noise variance, and raises `InputError` outside its range."""

    schedule: Schedule
    user: int

    @cached_property
    def overlaps(self) -> list[int]:
        return self.schedule.overlaps(self.user)

    @property
    def num_beams(self) -> int:
        """The paper's Q."""
        return len(self._beams.T)

    def full(self, noise_variance: float) -> float:
        """Eq. (24), with the g of Eq. (25). It holds with or without overlap, error floor included."""
        interference, own = self._directions
        inverse = 1 / self._mean_residual(noise_variance, interference)
        g0, g1, g2 = inverse.sum(1), (inverse * own).sum(1), (inverse**2 * own).sum(1)
        g3 = (inverse**2 * interference * own).sum(1)
        # The cost's mean curvature, over what it would be with endless pilots.
        curvature = 1 - noise_variance * (g0 + self._rank * g2 / g1)
        if curvature.min() < _VANISHING or self.num_beams >= self._spare:
            raise self._too_few_pilots("the full form", 2)
        errors = (g3 + noise_variance * g2) / (g1 * curvature) ** 2
        return float(errors.mean() / (2 * self._sensitivity))

    def finite_sample(self, noise_variance: float) -> float:
        """Eq. (23), E[G'²]/E[G'']², without the three large-sample shortcuts that lead to Eq. (24).

        The paper replaces Ξ by its mean in Eq. (46), takes the user's taps to be orthogonal, and leaves the
        interference out of the curvature. Here Ξ and the taps are drawn, and both terms are kept.
        """
        cell = self.schedule.model.cell
        interference, signal, slope = self._adapted_directions
        mean = self._mean_residual(noise_variance, interference)
        # Noise fills all N dimensions, interference only the active ones.
        samples = math.sqrt(cell.num_subcarriers * len(cell.bins)) - self._rank
        residual = _wishart(len(mean), mean.shape[1], samples, self.schedule.generator(self.user, 1))
        inverse = np.linalg.inv(residual)
        signal, slope = (inverse @ (part / np.sqrt(_outer(mean))) for part in (signal, slope))
        disturbance = inverse @ (residual * np.sqrt(_outer((noise_variance + interference) / mean)))
        both = signal @ slope
        curvature = 1 - mean.shape[1] / samples - _trace(slope) * _trace(signal @ disturbance) / _trace(both)
        if curvature.min() < _FLATTEST:
            raise InputError(
                "outside_validity",
                f"the finite-sample form needs a clear peak in the cost, and {len(cell.bins)} pilots leave "
                f"too few to spare for {self._rank} taps and {mean.shape[1]} beams",
            )
        return float(np.mean(_trace(both @ signal @ disturbance) / (2 * (_trace(both) * curvature) ** 2)))

    def separate(self, noise_variance: float) -> float:
        """Eq. (29), for a user whose sector overlaps no other."""
        if self.overlaps:
            raise InputError(
                "outside_validity", "the form for separate users needs a sector that overlaps no other"
            )
        return self._alpha1("the form for separate users") * self._in_sector_bound(noise_variance)

    def overlapping(self, noise_variance: float) -> float:
        """Eq. (39), the asymptotic form for severe overlap, with its α₂."""
        name, beams = "the form for overlapping users", self.num_beams
        if not self.overlaps:
            raise InputError("outside_validity", f"{name} needs a sector that overlaps another")
        if beams <= self._rank:
            raise InputError(
                "outside_validity", f"{name} needs more beams than taps, Q > L, and L is {self._rank}"
            )
        if beams >= self._spare:
            raise self._too_few_pilots(name, 1)
        alpha2 = (self._spare / (self._spare - beams)) ** 2 * beams / (beams - self._rank)
        return alpha2 * self._in_sector_bound(noise_variance)

    def large_array(self, noise_variance: float) -> float:
        """Eq. (40), for many antennas and subcarriers: α₁·3σ²/(2π²MN)·θ/sin θ, which has no floor."""
        cell = self.schedule.model.cell
        sector = cell.users[self.user].sector
        if sector is None or self.schedule.subspaces[self.user].beams is None:
            raise InputError(
                "outside_validity", "the large-array limit needs a channel that a sector explains"
            )
        bound = (
            3 * noise_variance / (2 * math.pi**2 * cell.num_antennas * self.schedule.pilot_energy(self.user))
        )
        return self._alpha1("the large-array limit") * bound / float(np.sinc(sector[1] / 180))

    def single_user_bound(self, noise_variance: float) -> float:
        """The Cramér-Rao bound of a channel of mean energy."""
        return noise_variance / (2 * self._sensitivity * self.schedule.model.cell.num_antennas)

    def beam_snr(self, noise_variance: float) -> float:
        """The SNR of a tap's estimate in one beam, which the forms take to be high."""
        energy = self.schedule.pilot_energy(self.user) * self._gain
        return energy / (self._rank * self.num_beams * noise_variance)

    @property
    def _beams(self) -> Complex:
        return self.schedule.subspaces[self.user].rows.T

    @property
    def _rank(self) -> int:
        return len(self.schedule.model.pilot_bases[self.user].gains)

    @property
    def _spare(self) -> int:
        return self.schedule.model.cell.num_subcarriers - self._rank

    @cached_property
    def _sensitivity(self) -> float:
        """d/L of Eq. (25), times the user's power."""
        energy = float(self._slope_gram.trace().real)
        return self.schedule.powers[self.user] * energy / len(self.schedule.model.cell.delays)

    @cached_property
    def _slope_gram(self) -> Complex:
        model = self.schedule.model
        return _gram(cfo_sensitivity(model, self.user) @ model.pilot_bases[self.user].mixing.conj().T)

    @cached_property
    def _own_modes(self) -> Complex:
        return self.schedule.modes[self.user] @ self._beams

    @property
    def _gain(self) -> float:
        """r of Eq. (28): the power that the sector's beams gather."""
        return float(np.linalg.norm(self._own_modes) ** 2)

    @cached_property
    def _interference(self) -> Complex:
        """The others' covariance in the user's beams, [draws, Q, Q]."""
        own = self.schedule.channels[self.user]
        rows = [self.schedule.received(k) @ self._beams for k in self.schedule.powers if k != self.user]
        return _gram(np.concatenate(rows or [np.zeros((len(own), 1, self.num_beams), complex)], axis=1))

    @cached_property
    def _directions(self) -> tuple[Real, Real]:
        """The others' power and the user's own [draws, Q], along the eigenvectors of the interference."""
        powers, vectors = self._interference_axes
        return powers.clip(0), (np.abs(self._own_modes @ vectors) ** 2).sum(1)

    @cached_property
    def _interference_axes(self) -> tuple[Real, Complex]:
        return np.linalg.eigh(self._interference)

    @cached_property
    def _adapted_directions(self) -> tuple[Real, Complex, Complex]:
        """The interference, HᴴBᴴBH and HᴴBᴴDP⊥DᴴBH over the directions that method "adaf" keeps."""
        model = self.schedule.model
        powers, vectors = self._interference_axes
        most = most_branches(model, self.user)
        if self.num_beams > most:
            everyone = self._interference + _gram(self.schedule.received(self.user) @ self._beams)
            strongest = np.linalg.eigh(everyone)[1][..., -most:]
            powers, vectors = np.linalg.eigh(_adjoint(strongest) @ self._interference @ strongest)
            vectors = strongest @ vectors
        taps = self.schedule.channels[self.user] @ self._beams @ vectors
        signal = _gram(model.pilot_bases[self.user].gains[:, None] * taps)
        return powers.clip(0), signal, _adjoint(taps) @ self._slope_gram @ taps

    def _mean_residual(self, noise_variance: float, interference: Real) -> Real:
        """The eigenvalues of E[Ξ]: Eqs. (44) and (45)."""
        return self._spare * noise_variance + (len(self.schedule.model.cell.bins) - self._rank) * interference

    def _in_sector_bound(self, noise_variance: float) -> float:
        """Lσ²/(2·r·d), which Eqs. (29) and (39) share."""
        return noise_variance / (2 * self._gain * self._sensitivity)

    def _alpha1(self, name: str) -> float:
        """α₁ of Eq. (29)."""
        left = self._spare - self._rank - self.num_beams
        if left <= 0:
            raise self._too_few_pilots(name, 2)
        return (self._spare / left) ** 2

    def _too_few_pilots(self, name: str, multiple: int) -> InputError:
        size = self.schedule.model.cell.num_subcarriers
        return InputError(
            "outside_validity",
            f"{name} needs N > {'2' * (multiple - 1)}L + Q, "
            f"and N is {size}, L {self._rank} and Q {self.num_beams}",
        )


def _wishart(draws: int, size: int, samples: float, rng: np.random.Generator) -> Complex:
    """Draw sample covariances [draws, size, size] of white unit noise, by Bartlett's decomposition."""
    upper = np.triu(complex_noise((draws, size, size), rng), 1).astype(np.complex128)
    upper[:, range(size), range(size)] = np.sqrt(rng.gamma(samples - np.arange(size), size=(draws, size)))
    return _gram(upper) / samples


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def _gram(matrices: Complex) -> Complex:
    return _adjoint(matrices) @ matrices


def _outer(values: Real) -> Real:
    return values[:, :, None] * values[:, None, :]


def _trace(matrices: Complex) -> Real:
    traces: Real = matrices.trace(axis1=1, axis2=2).real
    return traces
