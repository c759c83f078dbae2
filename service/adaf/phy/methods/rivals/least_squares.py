"""Minimises ‖Z - Σₖ E(φₖ) Bₖ Hₖ‖² over CFOs and free taps, for signals Z [N, Q]: a fit of Eq. (4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Real

# CFOs are in subcarrier spacings, in which a pilot's main lobe is ±1 wide.
_POINTS_PER_SPACING = 8
_MOST_DIRECT_POINTS = 64  # On each side of 0. Past this, transforms cost less than products.
_LONGEST_STEP = 0.25
_TOLERANCE = 1e-8
_MAX_STEPS = 60
# The noise alone moves the cost by about cost / (N·Q) across one standard deviation of a CFO. A step that
# gains this share of that has moved by 3% of one.
_SETTLED = 1e-3
_FLATTEST = 1e-3  # The least curvature that a step trusts, against the Gauss-Newton one.
# Keeps the fit defined where users' pilots span common directions, as at the edges of a band.
_RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Solution:
    """The best taps of `users` for the given `cfos`, and the cost's derivatives there."""

    model: CellModel
    users: Sequence[int]
    signals: Complex
    cfos: Real

    @cached_property
    def spans(self) -> list[slice]:
        """Where each user lies among the columns."""
        edges = np.cumsum([0, *(len(self.model.pilot_bases[k].gains) for k in self.users)])
        return [slice(*edges[i : i + 2]) for i in range(len(self.users))]

    @cached_property
    def columns(self) -> Complex:
        """Each user's rotated pilot basis, side by side: S [N, C]."""
        turns = self.model.rotation(self.cfos)
        return np.vstack([self.model.pilot_bases[k].vectors * turns[i] for i, k in enumerate(self.users)]).T

    @cached_property
    def gram(self) -> Complex:
        gram: Complex = self.columns.conj().T @ self.columns
        return gram

    @cached_property
    def inverse(self) -> Complex:
        inverse: Complex = np.linalg.inv(self.gram + _RIDGE * np.eye(len(self.gram)))
        return inverse

    @cached_property
    def matched(self) -> Complex:
        matched: Complex = self.columns.conj().T @ self.signals
        return matched

    @cached_property
    def coefficients(self) -> Complex:
        """The taps [C, Q], in the basis of `columns`."""
        coefficients: Complex = self.inverse @ self.matched
        return coefficients

    @cached_property
    def residual(self) -> Complex:
        residual: Complex = self.signals - self.columns @ self.coefficients
        return residual

    @cached_property
    def cost(self) -> float:
        return energy(self.residual)

    @cached_property
    def slopes(self) -> Complex:
        """What each CFO does to the fitted block, less what the taps can absorb: [K, N, Q]."""
        checkpoint()
        slopes: Complex = self._raw_slopes - self.columns @ self._absorbed
        return slopes

    @cached_property
    def derivatives(self) -> tuple[Real, Real, Real]:
        """Half the gradient [K], half the Hessian [K, K], and its Gauss-Newton approximation."""
        count, ramp = len(self.users), _ramp(len(self.signals))
        raw, slopes = self._raw_slopes.reshape(count, -1), self.slopes.reshape(count, -1)
        gradient = -(raw @ self.residual.conj().ravel()).real
        gauss = (slopes.conj() @ slopes.T).real
        pull = (ramp * self.columns).conj().T @ self.residual
        hessian = gauss - np.diag((raw @ (ramp * self.residual.conj()).ravel()).real)
        for i, mine in enumerate(self.spans):
            checkpoint()
            cross = (self._absorbed[:, mine].reshape(count, -1) @ pull[mine].conj().ravel()).real
            hessian[i] += cross
            hessian[:, i] += cross
            hessian[i] -= [
                np.vdot(pull[mine], self.inverse[mine, its] @ pull[its]).real for its in self.spans
            ]
        return gradient, hessian, gauss

    def own_part(self, index: int) -> Complex:
        """Return the part of the fit [N, Q] that no other user could have explained."""
        span = self.spans[index]
        weights = self.inverse[:, span] @ np.linalg.solve(self.inverse[span, span], self.coefficients[span])
        part: Complex = self.columns @ weights
        return part

    def at(self, cfos: Real) -> "Solution":
        return Solution(self.model, self.users, self.signals, cfos)

    def without(self, index: int) -> "Solution":
        users = [k for i, k in enumerate(self.users) if i != index]
        return Solution(self.model, users, self.signals, np.delete(self.cfos, index))

    @cached_property
    def _raw_slopes(self) -> Complex:
        turning = _ramp(len(self.signals)) * self.columns
        return np.stack([turning[:, span] @ self.coefficients[span] for span in self.spans])

    @cached_property
    def _absorbed(self) -> Complex:
        absorbed: Complex = self.inverse @ (self.columns.conj().T @ self._raw_slopes)
        return absorbed


def refine(solution: Solution, limit: float) -> tuple[Solution, bool]:
    """Descend to the nearest minimum within ±`limit` by damped Newton steps. Say whether it was reached."""
    for _ in range(_MAX_STEPS):
        step = _newton_step(solution, limit)
        while True:
            if np.abs(step).max() < _TOLERANCE:
                return solution, True
            trial = solution.at((solution.cfos + step).clip(-limit, limit))
            if trial.cost < solution.cost:
                break
            step /= 4
        settled = solution.cost - trial.cost < _SETTLED * trial.cost / trial.signals.size
        solution = trial
        if settled:
            return solution, True
    return solution, False


def energy_curve(model: CellModel, user: int, signals: Complex, limit: float) -> tuple[Real, Real]:
    """Return a grid of CFOs over ±`limit`, and the energy ‖P_B Eᴴ(φ) Z‖² at each."""
    size, vectors = len(signals), model.pilot_bases[user].vectors
    half = math.ceil(limit * _POINTS_PER_SPACING)
    if half <= _MOST_DIRECT_POINTS:
        grid = np.linspace(-limit, limit, 2 * half + 1)
        turned = (model.rotation(grid)[:, None] * vectors).conj().astype(np.complex64)
        fits = turned.reshape(-1, size) @ signals.astype(np.complex64)
        return grid, np.square(fits.view(np.float32)).reshape(len(grid), -1).sum(1, dtype=float)
    # The energy is a trigonometric polynomial in φ, so its 2N coefficients give a wide grid at once.
    power = sum((np.abs(fft.fft(row.conj() * signals.T, 2 * size)) ** 2).sum(0) for row in vectors)
    lags = fft.ifft(power)[:size]
    steps = np.arange(1 - half, half)
    energies = 2 * fft.fft(lags, _POINTS_PER_SPACING * size).real - lags[0].real
    return steps / _POINTS_PER_SPACING, energies[steps]


def jsfa_estimate(model: CellModel, user: int, signals: Complex, limit: float) -> float:
    """Return the CFO at which one user alone explains the most, to about 0.001."""
    grid, energies = energy_curve(model, user, signals, limit)
    best = int(energies.argmax())
    if best in (0, len(grid) - 1):
        return float(grid[best])
    before, top, after = energies[best - 1 : best + 2]
    return float(grid[best] + (grid[1] - grid[0]) * (after - before) / (2 * (2 * top - before - after)))


def energy(values: Complex) -> float:
    return float(np.vdot(values, values).real)


def _newton_step(solution: Solution, limit: float) -> Real:
    gradient, hessian, gauss = solution.derivatives
    step = np.zeros(len(gradient))
    # A CFO that presses against the edge of the search stays there.
    free = ~((np.abs(solution.cfos) >= limit) & (gradient * solution.cfos < 0)) & (gauss.diagonal() > 0)
    if free.any():
        # Scaling evens out users of very different power; a saddle is left along its downhill side.
        scale = np.sqrt(gauss.diagonal()[free])
        values, vectors = linalg.eigh(hessian[np.ix_(free, free)] / np.outer(scale, scale))
        step[free] = (
            -vectors @ (vectors.T @ (gradient[free] / scale) / np.abs(values).clip(_FLATTEST)) / scale
        )
    shortened: Real = step * (_LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP))
    return shortened


def _ramp(size: int) -> Complex:
    """The diagonal of D in Eq. (15), as a column, about the block's middle."""
    return (np.arange(size, dtype=np.complex128)[:, None] - (size - 1) / 2) * (2j * np.pi / size)
