"""Settles a least-squares fit on the right peaks and the users who are there, and gives its error bars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, special

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.rivals.least_squares import Solution, energy, refine, scan
from adaf.phy.numerics.arrays import Complex, Integer, Real

_FALSE_ALARMS = 1e-3
# An interferer meets a pilot through 2L - 1 unequal cross-correlations, however many antennas see it.
_INTERFERER_DIMENSIONS = 1.5
# Below this share of the block's power, a residual is rounding error.
_NOISE_FLOOR = 1e-10
# The pilot's first side lobe holds 5% of its energy.
_SIDE_LOBE = 0.15
_LOBE_WIDTH = 0.7


@dataclass(eq=False)
class Verdict:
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
        freedom, level = 2 * self.dimensions, 1 - _FALSE_ALARMS / (1 + 4 * limit)
        return (
            self.rank
            * self.power
            * float(special.fdtri(freedom * self.rank + 1, freedom * self.samples, level))
        )


def settle(start: Solution, limit: float) -> Verdict:
    """Refine `start`, move users to better peaks, and drop those that chance explains, weakest first."""
    verdict, remaining = Verdict(None), start
    while True:
        solution, verdict.converged = refine(remaining, limit)
        solution, ambiguous = _try_other_peaks(solution, limit)
        remaining = solution
        while (evidence := _evidence(remaining, limit))[0].min() <= 1:
            weakest = int(evidence[0].argmin())
            verdict.statuses[remaining.users[weakest]] = "not_detected"
            if len(remaining.users) == 1:
                return verdict
            remaining = remaining.without(weakest)
        if remaining is solution:
            break
    for user, cfo in zip(solution.users, solution.cfos, strict=True):
        outside = abs(cfo) >= limit
        verdict.statuses[user] = (
            "cfo_out_of_range" if outside else "ambiguous_cfo" if user in ambiguous else "ok"
        )
    verdict.solution, verdict.weak = solution, bool(evidence[0].min() < 1.5 or evidence[1].min() < _SIDE_LOBE)
    return verdict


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
    if width > 1.5 * taps:
        # An interferer fills at most L directions, so the unevenness bounds its share of the power.
        interference = min((unevenness - 1 / width) / (1 / taps - 1 / width), 1.0)
    else:
        interference = float(len(solution.users) < len(model.cell.users) or unevenness > 2 / width)
    dimensions = 1 / min(unevenness + interference / _INTERFERER_DIMENSIONS, 1.0)
    return Disturbance(covariance, samples, dimensions, len(model.pilot_bases[solution.users[index]].gains))


def pilot_bins(model: CellModel, users: Sequence[int]) -> Integer:
    """Return the FFT bins on which any of `users` sends a pilot."""
    sizes = np.abs(model.pilots[list(users), 0])
    bins: Integer = model.cell.bins[(sizes > 1e-3 * sizes.max(axis=1, keepdims=True)).any(axis=0)]
    return bins


def _evidence(solution: Solution, limit: float) -> tuple[Real, Real]:
    """Return each user's own energy over what chance could give, and over what is left unexplained."""
    margins, shares = np.empty((2, len(solution.users)))
    for index in range(len(solution.users)):
        noise, explained = disturbance(solution, index), energy(solution.own_part(index))
        margins[index] = explained / noise.chance_energy(limit)
        shares[index] = explained / (noise.power * noise.samples)
    return margins, shares


def _try_other_peaks(solution: Solution, limit: float) -> tuple[Solution, set[int]]:
    """Give each user its best peak, and name those whose second best is as good."""
    ambiguous: set[int] = set()
    if 2 * limit <= _LOBE_WIDTH:
        return solution, ambiguous
    for index, user in enumerate(solution.users):
        grid, energies = scan(solution.model, user, solution.residual + solution.own_part(index), limit)
        far = np.abs(grid - solution.cfos[index]) > _LOBE_WIDTH
        if not far.any() or energies[far].max() < 0.6 * energies.max():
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
        if distinct and gap < 2 * noise.power * math.sqrt(2 * noise.rank / noise.dimensions):
            ambiguous.add(user)
    return solution, ambiguous
