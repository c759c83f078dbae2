"""Each user's channel through the frame, from what its blocks have shown.

A channel is a matrix of independent coefficients, by delay mode and by direction. In time each is a Gaussian
process, with the Doppler spread that best explains the user's measurements. A spread of zero averages them.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.detection.links import ChannelPrior, Link
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power, stack_padded

# The RMS Doppler spreads that are tried, in radians a block. The last is 1,000 km/h at 3.5 GHz and 30 kHz.
_SPREADS = np.array([0, *np.geomspace(1e-3, 0.5, 19)])
_WINDOW = 10  # The measurements that one prediction draws on.
_WITNESSES = 96  # The strongest coefficients, from which the spread is learned.
# Movement must explain this many nats a coefficient, which an error in the noise's level does not.
_MOVEMENT_COST = 0.1
_WEAKEST_MODE = 1e-6


class Estimate(NamedTuple):
    """The channels at one time, as `taps` [K, L, M] and as `coefficients` [K, R, D].

    `leverages` [K, S] counts the unknowns that each measurement is left to fit along the user's channel.
    """

    taps: Complex
    coefficients: Complex
    leverages: Real


class Fading:
    """`spreads` [K] are the users' Doppler spreads, in radians a block."""

    def __init__(self, link: Link, prior: ChannelPrior, bands: Mask) -> None:
        """`bands` [K, A] marks each user's subcarriers."""
        model, modes, powers, starts = link.model, [], [], []
        for user, band, taps, directions in zip(link.users, bands, link.taps, prior.directions, strict=True):
            weights, profile = band / band.sum(), model.profiles[user]
            values, rows = model.delay_modes(weights, profile)
            kept = values > _WEAKEST_MODE * values[0]
            # Rows of taps whose responses are orthonormal over the band.
            basis = rows[kept].conj() * np.sqrt(profile) / np.sqrt(values[kept, None])
            fitted = (basis.conj() @ model.tap_gram(weights)) @ taps
            # The pilots have shown which mixtures of delays matter, but not those hidden in their noise.
            hidden = link.noise[0] * min(len(directions), taps.shape[1]) / power(model.pilots[user]).sum()
            shares = values[kept] / values.sum() * power(fitted).sum()
            floor = 0.5 * hidden * shares / (hidden + shares)
            strengths, mixtures = np.linalg.eigh(fitted @ fitted.conj().T + np.diag(floor))
            modes.append(mixtures[:, ::-1].T @ basis)
            powers.append(np.maximum(strengths[::-1], 0))
            starts.append(mixtures[:, ::-1].conj().T @ fitted @ directions.conj().T)
        self._modes, self._directions = stack_padded(modes, np.complex64), prior.directions
        self._variances = (stack_padded(powers, np.float64)[..., None] * prior.powers[:, None]).astype(np.float32)
        self.powers: Real = self._variances.sum(axis=(1, 2)) / link.taps.shape[2]
        coefficients = stack_padded(starts, np.complex64)
        self.start = Estimate(link.taps, coefficients, np.zeros((len(modes), 0)))
        self.spreads = np.zeros(len(modes))
        flat = self._variances.reshape(len(modes), -1)
        self._witnesses = np.argsort(-flat, axis=1)[:, :_WITNESSES]
        self._witness_variances = np.take_along_axis(flat, self._witnesses, 1).astype(np.float64)
        self._times: list[Real] = []
        self._precisions: list[Real] = []
        self._measured: list[Complex] = []

    def __len__(self) -> int:
        return len(self._measured)

    def shown(self) -> Mask:
        """Mark the users that have been measured at two times or more."""
        return np.count_nonzero(self._precisions, axis=0) > 1

    def record(
        self, slot: int, times: Real, used: Estimate, sums: Complex, energies: Real, doubts: Real, noise: Real
    ) -> None:
        """Note a measurement at `times` [K], in place of the `slot`th or after the last.

        `sums` [K, L, M] correlate the residual of the `used` channels with symbols of the given `energies`
        [K]. Their `doubts` [K] are the energy that is uncertain, which leans towards the channels used.
        """
        steps = self._modes.conj() @ sums @ self._directions.conj().transpose(0, 2, 1)
        steps -= doubts.astype(np.float32)[:, None, None] * used.coefficients
        known = energies > 1e-12 * (energies + doubts)
        steps *= np.divide(1, energies, out=np.zeros_like(energies), where=known).astype(np.float32)[:, None, None]
        place = slice(slot, slot + 1)
        self._times[place], self._precisions[place] = [times], [energies * known / noise]
        self._measured[place] = [used.coefficients + steps]

    def learn(self, time: float) -> None:
        """Choose each user's spread, from the measurements nearest `time`."""
        chosen, times, roots = self._window(time)
        if len(chosen) < 2:
            return
        rows = np.arange(len(roots))[:, None]
        seen = np.stack([self._measured[s].reshape(len(roots), -1)[rows, self._witnesses] for s in chosen], axis=1)
        values, vectors = _decompose(_SPREADS[:, None], times, roots)
        totals = 1 + values[..., None] * self._witness_variances[:, None]
        whitened = vectors.swapaxes(-1, -2) @ (roots[..., None] * seen).view(np.float64)
        costs = ((whitened[..., ::2] ** 2 + whitened[..., 1::2] ** 2) / totals + np.log(totals)).sum(axis=(2, 3))
        costs[1:] += 3 + _MOVEMENT_COST * np.count_nonzero(self._witness_variances, axis=1)
        self.spreads = _SPREADS[costs.argmin(axis=0)]

    def at(self, time: float) -> Estimate:
        """Return the channels' posterior mean at `time`."""
        chosen, times, roots = self._window(time)
        values, vectors = _decompose(self.spreads, times, roots)
        towards = np.einsum("ks,kse->ke", roots * np.exp(-0.5 * (self.spreads[:, None] * (times - time)) ** 2), vectors)
        variances = self._variances.reshape(len(roots), 1, -1).astype(np.float64)
        weights = (roots[..., None] * vectors * towards[:, None]) @ (variances / (1 + values[..., None] * variances))
        weights = weights.astype(np.float32).reshape(*roots.shape, *self._variances.shape[1:])
        coefficients = sum(weights[:, i] * self._measured[s] for i, s in enumerate(chosen))
        leverages = np.zeros((len(roots), len(self)))
        along = self._variances[:, 0] / (self._variances[:, 0].sum(axis=1, keepdims=True) + np.float32(1e-30))
        leverages[:, chosen] = np.vecdot(weights.sum(axis=2), along[:, None])
        return Estimate(self._modes.transpose(0, 2, 1) @ (coefficients @ self._directions), coefficients, leverages)  # type: ignore[arg-type]

    def _window(self, time: float) -> tuple[Integer, Real, Real]:
        """Return the measurements nearest `time`, with their times and the roots of their precisions, [K, S]."""
        times, precisions = np.array(self._times).T, np.array(self._precisions).T
        distances = np.where(precisions > 0, np.abs(times - time), np.inf)
        # A user that has been silent for long keeps its last measurements.
        nearest = np.argsort(distances, axis=1, kind="stable")[:, :_WINDOW]
        chosen = np.unique(nearest[np.take_along_axis(distances, nearest, 1) < np.inf])[-3 * _WINDOW :]
        return chosen, times[:, chosen], np.sqrt(precisions[:, chosen])


def _decompose(spreads: Real, times: Real, roots: Real) -> tuple[Real, Real]:
    """Return the eigenvalues and vectors of the measurements' correlations, over their noise."""
    gaps = times[:, :, None] - times[:, None]
    correlations = np.exp(-0.5 * (spreads[..., None, None] * gaps) ** 2)
    values, vectors = np.linalg.eigh(correlations * roots[:, :, None] * roots[:, None])
    return np.maximum(values, 1e-14 * values[..., -1:]), vectors
