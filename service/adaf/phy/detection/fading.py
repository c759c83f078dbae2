"""Each user's channel through the frame, from what its blocks have shown.

In time each of a channel's coefficients is a Gaussian process, with the Doppler spread that best explains
the user's measurements. A spread of zero averages them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaf.phy.detection.alignment import PHASE
from adaf.phy.detection.modes import Modes
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, any_along, power

# The RMS Doppler spreads that are tried, in radians a block. The last is 1,000 km/h at 3.5 GHz and 30 kHz.
_SPREADS = np.array([0, *np.geomspace(1e-3, 0.5, 19)])
CAUTION = 1.3  # Too low a spread loses a user, and too high a one costs only a little noise.
_WINDOW = 10  # The measurements of a user that one prediction draws on.
_STRONGEST = 96  # The coefficients from which the spread is learned.
_NEARBY = np.arange(-2, 3)[:, None]  # The spreads that are tried first, about the last one found.
# Movement must explain this many nats, and this many a coefficient, which an error in the noise's level
# does not.
_MOVEMENT_COST, _COEFFICIENT_COST = 3.0, 0.1
_RENEWED = 0.2  # A channel that turns by this many radians in the frame may take any shape that is usual.
_LEAST_KNOWN = 1e-6  # Symbols with less energy than this share of their doubt measure nothing.
_SAME_POSE = 2e-3  # In radians, samples or nepers. A smaller change is an error of under -50 dB.


class Estimate(NamedTuple):
    """The channels at one time, as `gains` [K, R, M] and as `coefficients` [K, R, D].

    `leverages` [K, S] counts the unknowns that each measurement is left to fit along the user's channel.
    """

    gains: Complex
    coefficients: Complex
    leverages: Real


class Evidence(NamedTuple):
    """The `sums` [K, R, M] that correlate a residual with symbols of some `energies` [K, S] in `blocks` [S].

    `doubts` [K] is the symbols' uncertain energy, and `noise` [K] the residual's level for each user.
    """

    blocks: Integer
    sums: Complex
    energies: Real
    doubts: Real
    noise: Real


@dataclass(eq=False)
class Measurement:
    """The channels' `coefficients`, each of variance 1 / `precisions` [K], with `poses` [3, K, S] taken off.

    They are means over `blocks` [S], in the `shares` [K, S].
    """

    coefficients: Complex
    precisions: Real
    blocks: Integer
    shares: Real
    poses: Real


class Fading:
    """Holds the users' Doppler `spreads` [K], in radians a block, and their `powers` [K] at an antenna."""

    def __init__(self, modes: Modes, times: Real, poses: Real) -> None:
        """The blocks lie at `times` [B]. Their `poses` [3, K, B] are read afresh at each use."""
        self._modes, self._times, self._poses = modes, times, poses
        users, _, antennas = modes.start_gains.shape
        self.start = Estimate(modes.start_gains, modes.start, np.zeros((users, 0)))
        self.spreads, self.measurements = np.zeros(users), list[Measurement]()
        self._variances = modes.variances.reshape(users, -1).astype(np.float64)
        self.powers: Real = self._variances.sum(axis=1) / antennas
        self._loose = np.maximum(self._variances, modes.usual.reshape(users, -1))
        self._strongest = np.arange(users)[:, None], np.argsort(-self._loose, axis=1)[:, :_STRONGEST]
        self._middles: list[Real] = []
        # The measurements that the spreads were learned from, and the likeliest spreads other than zero.
        self._learned_from: list[Measurement] = []
        self._likeliest: Integer | None = None

    def shown(self) -> Mask:
        """Mark the users that have been measured at two times or more."""
        shown: Mask = np.count_nonzero([each.precisions for each in self.measurements], axis=0) > 1
        return shown

    def record(self, slot: int, used: Estimate, evidence: Evidence) -> None:
        """Note a measurement, in place of the `slot`th or after the last.

        The residual is that of the `used` channels, towards which uncertain decisions lean.
        """
        blocks, sums, energies, doubts, noise = evidence
        steps = self._modes.project(sums) - doubts.astype(np.float32)[:, None, None] * used.coefficients
        totals = energies.sum(axis=1)
        known = totals > _LEAST_KNOWN * doubts + 1e-30
        steps *= (known / (totals + ~known)).astype(np.float32)[:, None, None]
        shares = (energies + ~known[:, None]) / (totals + len(blocks) * ~known)[:, None]
        poses = self._poses[:, :, blocks]
        self.measurements[slot : slot + 1] = [
            Measurement(used.coefficients + steps, totals * known / noise, blocks, shares, poses)
        ]
        self._middles[slot : slot + 1] = [shares @ self._times[blocks]]

    def explained(self, sums: Complex, energies: Real, places: int) -> tuple[float, float]:
        """Return the energy of a residual that channel errors explain, and the share that chance would.

        The residual has `places` rows. `sums` and `energies` [K] are as in `Evidence`.
        """
        explained = power(self._modes.project(sums)).sum(axis=(1, 2)) @ (1 / (energies + 1e-30))
        return float(explained), np.count_nonzero(self._variances[energies > 0]) / (places * sums.shape[2])

    def learn(self, time: float) -> None:
        """Choose each user's spread, from the measurements nearest `time`."""
        if len(self.measurements) < 2 or self.measurements == self._learned_from:
            return
        chosen, times, roots = self._window(time)
        window = [self.measurements[slot] for slot in chosen]
        if len(window) < 2 or window == self._learned_from:
            return
        strongest = np.stack([self.strongest(each.coefficients) for each in window], axis=1)
        seen, self._learned_from = (roots.astype(np.float32)[..., None] * strongest).view(np.float32), window
        every, users = np.arange(1, len(_SPREADS))[:, None].repeat(len(seen), axis=1), np.arange(len(seen))
        nearby = [] if self._likeliest is None else [np.clip(self._likeliest + _NEARBY, 1, len(_SPREADS) - 1)]
        for tried in (*nearby, every):
            costs = self._costs(_SPREADS[np.vstack([0 * users, tried])], seen, times, roots)
            self._likeliest = best = tried[costs[1:].argmin(axis=0), users]
            if (((best > tried[0]) | (best == 1)) & ((best < tried[-1]) | (best == len(every)))).all():
                break
        self.spreads = CAUTION * _SPREADS[best] * (costs.argmin(axis=0) > 0)

    def _costs(self, spreads: Real, seen: Real, times: Real, roots: Real) -> Real:
        """Return minus the log-likelihood of `spreads` [*, K], of which the first row is zero."""
        values, vectors = _decompose(spreads, times, roots)
        variances = self._loose[self._strongest].astype(np.float32)
        totals = 1 + values.astype(np.float32)[..., None] * variances[:, None]
        squares = power((vectors.astype(np.float32).mT @ seen).view(np.complex64))
        costs: Real = (squares / totals + np.log(totals)).sum(axis=(2, 3), dtype=np.float64)
        costs[1:] += _MOVEMENT_COST + _COEFFICIENT_COST * np.count_nonzero(variances, axis=1)
        return costs

    def strongest(self, coefficients: Complex) -> Complex:
        """Return each user's strongest coefficients."""
        strongest: Complex = coefficients.reshape(len(coefficients), -1)[self._strongest]
        return strongest

    def at(self, time: float) -> Estimate:
        """Return the channels' posterior mean at `time`."""
        chosen, times, roots = self._window(time)
        values, vectors = _decompose(self.spreads, times, roots)
        correlations = np.exp(-0.5 * (self.spreads[:, None] * (times - time)) ** 2)
        towards = np.einsum("ks,kse->ke", roots * correlations, vectors)
        moved = np.minimum(self.spreads * np.ptp(self._times) / _RENEWED, 1)[:, None] ** 2
        variances = (self._variances + moved * (self._loose - self._variances))[:, None]
        weights = (roots[..., None] * vectors * towards[:, None]) @ (
            variances / (1 + values[..., None] * variances)
        )
        weights = weights.astype(np.float32).reshape(*roots.shape, *self._modes.variances.shape[1:])
        coefficients = np.zeros_like(self._modes.start)
        for place, slot in enumerate(chosen):
            coefficients += weights[:, place] * self.measurements[slot].coefficients
        leverages, along = np.zeros((len(roots), len(self.measurements))), self._modes.variances[:, :1]
        leverages[:, chosen] = np.vecdot(weights.sum(axis=2), along) / (along.sum(axis=2) + 1e-30)
        return Estimate(self._modes.gains(coefficients), coefficients, leverages)

    def _window(self, time: float) -> tuple[Integer, Real, Real]:
        """Return the measurements nearest `time`, with their times and root precisions, [K, S]."""
        times = np.array(self._middles).T
        precisions = np.array([each.precisions for each in self.measurements]).T
        usable: Mask = precisions > 0
        if len(self.measurements) > _WINDOW:
            # A user that has been silent for long keeps its last measurements.
            distances = np.where(usable, np.abs(times - time), np.inf)
            usable &= distances.argsort(axis=1, kind="stable").argsort(axis=1) < _WINDOW
        chosen = any_along(usable, 0).nonzero()[0]
        for slot in chosen:
            self._refresh(self.measurements[slot])
        return chosen, times[:, chosen], np.sqrt(precisions[:, chosen])

    def _refresh(self, measurement: Measurement) -> None:
        """Later blocks may have changed what the poses are thought to have been."""
        changes = measurement.poses - self._poses[:, :, measurement.blocks]
        if np.abs(changes).max() < _SAME_POSE:
            return
        # Another quarter turn renames the symbols, and leaves the channel as it was.
        changes[PHASE] -= np.pi / 2 * np.rint(changes[PHASE] / (np.pi / 2))
        change = np.vecdot(changes, measurement.shares)
        if (changed := np.abs(change).max(axis=1) > _SAME_POSE).any():
            measurement.coefficients = self._modes.posed(measurement.coefficients, change * changed[:, None])
            measurement.poses -= changes * changed[:, None, None]


def _decompose(spreads: Real, times: Real, roots: Real) -> tuple[Real, Real]:
    """Return the eigenvalues and vectors of the measurements' correlations, over their noise."""
    gaps = times[:, :, None] - times[:, None]
    correlations = np.exp(-0.5 * (spreads[..., None, None] * gaps) ** 2)
    values, vectors = np.linalg.eigh(correlations * roots[:, :, None] * roots[:, None])
    return np.maximum(values, 1e-14 * values[..., -1:]), vectors
