"""Settles a least-squares fit on the right peaks and the users who are there, and gives its error bars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from adaf.phy.frame.model import CellModel
from adaf.phy.frame.users import NO_PILOT
from adaf.phy.methods.rivals.least_squares import Solution, energy, energy_curve, refine
from adaf.phy.numerics.arrays import Complex, Integer, Real

_FALSE_ALARMS = 1e-3  # How often a silent user may pass for one that sends.
_TRIES_PER_SPACING = 2  # Independent tries that a search over CFOs gives chance.
# An interferer meets a pilot through 2L - 1 unequal cross-correlations, however many antennas see it.
_INTERFERER_DIMENSIONS = 1.5
# Below this share of the block's power, a residual is rounding error.
_NOISE_FLOOR = 1e-10
# A fit is weak within this factor of chance, or under this share of what is left: thrice the 5% of its energy
# that a pilot's first side lobe holds.
_WEAK_MARGIN, _SIDE_LOBE = 1.5, 0.15
# Another peak lies this many subcarrier spacings away, and is tried if it has this share of the best energy.
_LOBE_WIDTH, _WORTH_TRYING = 0.7, 0.6
_DISTINCT = 2  # Standard deviations by which two peaks' costs must differ for one to be the better.
_SPARE_DIRECTIONS = 1.5  # With this many directions a tap, an interferer's share of the power can be told.


@dataclass(eq=False)
class GroupFit:
    """A fit of the users who were found (None if nobody was), and the status of every user tried."""

    solution: Solution | None
    statuses: dict[int, str] = field(default_factory=dict)
    converged: bool = True
    weak: bool = False


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Noise and unmodelled interference on one user's subcarriers.

    `covariance` is [Q, Q], measured from `samples` spare pilots. `dimensions` counts the directions
    that vary independently, and `rank` the user's taps.
    """

    covariance: Complex
    samples: float
    dimensions: float
    rank: int

    @property
    def power(self) -> float:
        return float(self.covariance.trace().real)

    def chance_energy(self, limit: float) -> float:
        """Return the energy that a silent user's best fit within ±`limit` rarely exceeds: an F test."""
        freedom, level = 2 * self.dimensions, 1 - _FALSE_ALARMS / (1 + _TRIES_PER_SPACING * 2 * limit)
        return (
            self.rank
            * self.power
            * float(special.fdtri(freedom * self.rank + 1, freedom * self.samples, level))
        )


def settle(start: Solution, limit: float) -> GroupFit:
    """Refine `start`, move users to better peaks, and drop those that chance explains, weakest first."""
    result, remaining = GroupFit(None), start
    while True:
        solution, result.converged = refine(remaining, limit)
        solution, ambiguous = _try_other_peaks(solution, limit)
        remaining = solution
        while (found := _significance(remaining, limit)).margins.min() <= 1:
            weakest = int(found.margins.argmin())
            result.statuses[remaining.users[weakest]] = "not_detected"
            if len(remaining.users) == 1:
                return result
            remaining = remaining.without(weakest)
        if remaining is solution:
            break
    for user, cfo in zip(solution.users, solution.cfos, strict=True):
        outside = abs(cfo) >= limit
        result.statuses[user] = (
            "cfo_out_of_range" if outside else "ambiguous_cfo" if user in ambiguous else "ok"
        )
    result.solution, result.weak = (
        solution,
        bool(found.margins.min() < _WEAK_MARGIN or found.shares.min() < _SIDE_LOBE),
    )
    return result


def cfo_deviations(solution: Solution) -> Real:
    """Return each CFO's standard deviation, allowing for interference that is coloured in space."""
    _, hessian, gauss = solution.derivatives
    count = len(solution.users)
    shaped = np.stack([solution.slopes[i] @ disturbance(solution, i).covariance for i in range(count)])
    scatter = (solution.slopes.reshape(count, -1).conj() @ shaped.reshape(count, -1).T).real / 2
    inverse = np.linalg.pinv(hessian if np.linalg.eigvalsh(hessian)[0] > 0 else gauss, hermitian=True)
    deviations: Real = np.sqrt(np.abs(np.diag(inverse @ scatter @ inverse)))
    return deviations


def disturbance(solution: Solution, index: int) -> Disturbance:
    model, width = solution.model, solution.signals.shape[1]
    own = pilot_bins(model, [solution.users[index]])
    derotated = model.rotation(-solution.cfos[index])[:, None] * solution.residual
    spectrum = fft.fft(derotated, axis=0, norm="ortho")[own]
    samples = max(len(own) * (1 - len(solution.gram) / len(pilot_bins(model, solution.users))), 1.0)
    covariance = spectrum.conj().T @ spectrum / samples + _NOISE_FLOOR * np.eye(width)
    # Sampling spreads the eigenvalues even of white noise; this takes that part out.
    unevenness = max(energy(covariance) / covariance.trace().real ** 2 - 1 / samples, 1 / width)
    taps = len(model.delays)
    if width > _SPARE_DIRECTIONS * taps:
        # An interferer fills at most L directions, so the unevenness bounds its share of the power.
        interference = min((unevenness - 1 / width) / (1 / taps - 1 / width), 1.0)
    else:
        interference = float(len(solution.users) < len(model.cell.users) or unevenness > 2 / width)
    dimensions = 1 / min(unevenness + interference / _INTERFERER_DIMENSIONS, 1.0)
    return Disturbance(covariance, samples, dimensions, len(model.pilot_bases[solution.users[index]].gains))


def pilot_bins(model: CellModel, users: Sequence[int]) -> Integer:
    """Return the FFT bins on which any of `users` sends a pilot."""
    sizes = np.abs(model.pilots[list(users), 0])
    bins: Integer = model.cell.bins[(sizes > NO_PILOT * sizes.max(axis=1, keepdims=True)).any(axis=0)]
    return bins


class _Significance(NamedTuple):
    """Each user's own energy: over what chance could give, and over what is left unexplained."""

    margins: Real
    shares: Real


def _significance(solution: Solution, limit: float) -> _Significance:
    margins, shares = np.empty((2, len(solution.users)))
    for index in range(len(solution.users)):
        noise, explained = disturbance(solution, index), energy(solution.own_part(index))
        margins[index] = explained / noise.chance_energy(limit)
        shares[index] = explained / (noise.power * noise.samples)
    return _Significance(margins, shares)


def _try_other_peaks(solution: Solution, limit: float) -> tuple[Solution, set[int]]:
    """Give each user its best peak, and name those whose second best is as good."""
    ambiguous: set[int] = set()
    if 2 * limit <= _LOBE_WIDTH:
        return solution, ambiguous
    for index, user in enumerate(solution.users):
        grid, energies = energy_curve(
            solution.model, user, solution.residual + solution.own_part(index), limit
        )
        far = np.abs(grid - solution.cfos[index]) > _LOBE_WIDTH
        if not far.any() or energies[far].max() < _WORTH_TRYING * energies.max():
            continue
        if energies[far].max() < disturbance(solution, index).chance_energy(limit):
            continue
        cfos = solution.cfos.copy()
        cfos[index] = grid[far][energies[far].argmax()]
        other, _ = refine(solution.at(cfos), limit)
        distinct = abs(other.cfos[index] - solution.cfos[index]) > _LOBE_WIDTH
        gap = abs(other.cost - solution.cost)
        solution = min(solution, other, key=lambda candidate: candidate.cost)
        noise = disturbance(solution, index)
        if distinct and gap < _DISTINCT * noise.power * math.sqrt(2 * noise.rank / noise.dimensions):
            ambiguous.add(user)
    return solution, ambiguous
