"""The linear MMSE equaliser of all users together: one K × K system a bin of their `Channel`."""

from typing import NamedTuple

import numpy as np

from adaf.phy.detection.channel import Channel, Residual, inner
from adaf.phy.numerics.arrays import Complex, Mask, Real
from adaf.phy.numerics.per_bin import product, solve
from adaf.phy.numerics.solver import conjugate_gradients

QUIETEST = 1e-6  # The least noise that is assumed, of a frame of unit power.
SHORT_CUT = 0.02  # The error variance that a first `estimate` may leave, in squared half gaps.
_LEAKED = 0.02  # The least share of a symbol for which a bin is worth solving.
# Conjugate gradients stop at this share of the accuracy asked for, since their errors gather in few users;
# but within these shares of the errors that noise causes.
_SOLVER_SHARE, _UNSOLVED, _LOOSEST = 0.3, 0.04, 1.0
STATED_SHARE = 0.125  # The stated noise counts as this many measurements a bin.
_LEAST_ERROR = 1e-12


class Prior(NamedTuple):
    """The symbols' `means` [K, S, A]; their `variances`, and the places `occupied`, [K, S or 1, A]."""

    means: Complex
    variances: Real
    occupied: Mask


class Equalized(NamedTuple):
    """Unbiased `values` and their error `variances` [K, S, A], and the `noise` [S] no symbols explain."""

    values: Complex
    variances: Real
    noise: Real

    def first(self, count: int) -> "Equalized":
        return Equalized(self.values[:, :count], self.variances[:, :count], self.noise[:count])


class Equalizer:
    """A channel's systems, solved under one prior.

    `errors` [K, S or 1, A] are the error variances to expect. `noise_gains` [K] is what nulling the others
    costs each user: its errors over those that it would have alone. `damping` is the noise that the users
    meet, their channels' errors included.
    """

    def __init__(self, channel: Channel, prior: Prior) -> None:
        self.channel, self.prior, self._noise = channel, prior, channel.noise
        leakage, count = channel.leakage, prior.variances.shape[1]
        self.damping = channel.noise * float(channel.crowding.mean())
        both = leakage.spread(np.hstack([prior.variances, prior.occupied]))
        self._variances, reached = both[:count].astype(np.complex64), both[count:] > _LEAKED
        solved = solve(channel.grams, self._variances, self.damping)
        self._inverses, gains, errors = solved.inverses, solved.gains.real, solved.errors.real * reached
        self._reached, self._unbias = reached.astype(np.complex64), (reached / gains).astype(np.complex64)
        self._spent = np.vecdot(both[:count], gains).sum(axis=1)
        shares = (channel.crowding * channel.noise / self.damping).astype(np.float32)[:, None, None]
        self.errors: Real = np.maximum(shares * leakage.collect(errors), _LEAST_ERROR)
        alone = np.vecdot(np.einsum("kkn->kn", channel.grams).real, errors).sum(axis=0)
        self.noise_gains: Real = alone / (self.damping * reached.sum(axis=(0, 2)) + 1e-30)
        # The share of a guess's errors that `equalize` hands on, since bins leave out the wrapped samples.
        self._carried = channel.wrapped_share * self.noise_gains.max()

    def estimate(self, spectra: Complex, accuracy: float) -> Complex:
        """Return symbols [K, S, A] from which `equalize` is exact but for an error variance of `accuracy`.

        They are the prior's means if the wrapped samples matter less than that, or else the LMMSE estimate.
        """
        channel, prior = self.channel, self.prior
        if self._carried < accuracy:
            return prior.means
        # In units of the prior's deviation, which may be zero.
        scale, nothing = np.sqrt(prior.variances), np.zeros(spectra.shape, spectra.dtype)
        inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

        def normal(x: Complex) -> Complex:
            sent = channel.adjoint(channel.residual(nothing, scale * x).left)
            applied: Complex = np.float32(self.damping) * x - scale * sent
            return applied

        def precondition(x: Complex) -> Complex:
            solved = self._solved(channel.to_bins(inverse_scale * x)) * self._variances
            return inverse_scale * channel.from_bins(solved)

        target = scale * channel.adjoint(channel.residual(spectra, prior.means).left)
        share = np.clip(_SOLVER_SHARE * accuracy / self.errors.mean(axis=(1, 2)).max(), _UNSOLVED, _LOOSEST)
        solved = conjugate_gradients(normal, precondition, target, share * self.damping * target.size)
        return prior.means + scale * solved

    def steadied(self, spectra: Complex, residual: Residual) -> Residual:
        """Return the `residual` of unsure decisions, or a better one where their errors would grow."""
        if self._carried < 1:
            return residual
        return self.channel.residual(spectra, self.estimate(spectra, 0.0))

    def equalize(self, residual: Residual, *, measure_noise: bool = True) -> Equalized:
        """Estimate each symbol from the samples and from the others' priors, but not from its own.

        The `residual` is that of any guess at the symbols.
        """
        channel, (left, start, offset) = self.channel, residual
        if self.prior.means.any():
            offset = channel.to_bins(start - self.prior.means)
        matched = channel.matched(left)
        filtered = self._solved(product(offset, channel.grams, base=matched) if offset.any() else matched)
        values = start + channel.from_bins(filtered * self._unbias - offset * self._reached)
        if not measure_noise:
            return Equalized(values, self.errors, np.full(len(left), self._noise))

        moved, bins = filtered * self._variances - offset, len(channel.band.bins)
        unexplained = channel.energies(left) + inner(moved, product(moved, channel.grams, base=-2 * matched))
        # With as many users as antennas nothing is left over, and the stated noise stands.
        freedom, trust = np.maximum(bins * left.shape[1] - self._spent, 0), STATED_SHARE * bins
        noise = (np.maximum(unexplained, 0) + trust * self._noise) / (freedom + trust)
        return Equalized(values, self.errors * (noise / self._noise).astype(np.float32)[:, None], noise)

    def _solved(self, rows: Complex) -> Complex:
        if len(self._inverses) == 1:
            return product(rows, self._inverses[0])
        return np.concatenate(
            [product(row[None], own) for row, own in zip(rows, self._inverses, strict=True)]
        )
