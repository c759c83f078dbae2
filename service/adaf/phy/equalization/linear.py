"""The linear MMSE equaliser of all users together: one K × K system a bin of their `Channel`."""

from typing import NamedTuple

import numpy as np

from adaf.phy.equalization.channel import Channel, Residual, inner
from adaf.phy.numerics.arrays import Complex, Mask, Real
from adaf.phy.numerics.per_bin import product, solve
from adaf.phy.numerics.solver import conjugate_gradients

QUIETEST = 1e-6  # The least noise that is assumed, of a frame of unit power.
STATED_SHARE = 0.125  # The stated noise counts as this many measurements a bin.
_LEAKED = 0.02  # The least share of a symbol for which a bin is worth solving.
# Conjugate gradients stop at this share of the accuracy asked for, since their errors gather in few users;
# but within these shares of the errors that noise causes.
_SOLVER_SHARE, _UNSOLVED, _LOOSEST = 0.3, 0.04, 1.0
# More users than antennas make the systems singular, and single precision solves those only with noise of
# this share of the users' power.
_SINGULAR = 3e-3
_LEAST_ERROR = 1e-12


class Prior(NamedTuple):
    """The symbols' `means` [K, S, A], or None for 0; their `variances`; and the places `occupied`.

    The last two are [K, S, A], or [K, 1, A] if all blocks have the same.
    """

    means: Complex | None
    variances: Real
    occupied: Mask


class Equalized(NamedTuple):
    """Unbiased `values` and their error `variances` [K, S, A], and the `noise` [S] no symbols explain."""

    values: Complex
    variances: Real
    noise: Real


class Equalizer:
    """A channel's systems, solved under a `prior` and a level of `noise`.

    Attributes:
        errors: The error variances to expect, [K, S or 1, A].
        noise_gains: What nulling the others costs each user [K]: its errors over those it would have alone.
        damping: The noise that the users meet, their channels' errors included.
        floor: The least noise that is assumed.
        power: What the prior's variances put on an antenna in a bin of the first block.
        carried: The share of a guess's errors that `equalize` hands on, as bins omit the wrapped samples.
    """

    def __init__(self, channel: Channel, prior: Prior, noise: float) -> None:
        count, (users, _, antennas) = prior.variances.shape[1], channel.taps.shape
        both = channel.rotation.spread(np.hstack([prior.variances, prior.occupied]))
        strengths = np.einsum("kkn->kn", channel.grams).real
        self.power = float(np.vdot(strengths, both[0])) / (len(channel.band.bins) * antennas)
        overloaded = users > antennas and both[count:].sum(axis=1).max() > antennas + 1 / 2
        self.floor = _SINGULAR * self.power * overloaded
        self.channel, self.prior, self.noise = channel, prior, max(noise, self.floor)
        self.damping = self.noise * float(channel.enhancement.mean())
        self._variances, reached = both[:count].astype(np.complex64), both[count:] > _LEAKED
        solved = solve(channel.grams, self._variances, self.damping)
        self._inverses, gains, errors = solved.inverses, solved.gains.real, solved.errors.real * reached
        self._reached, self._unbias = reached.astype(np.complex64), (reached / gains).astype(np.complex64)
        self._spent = np.vecdot(both[:count], gains).sum(axis=1)
        shares = (channel.enhancement * self.noise / self.damping).astype(np.float32)[:, None, None]
        self.errors: Real = np.maximum(shares * channel.rotation.collect(errors), _LEAST_ERROR)
        alone = np.vecdot(strengths, errors).sum(axis=0)
        self.noise_gains: Real = alone / (self.damping * reached.sum(axis=(0, 2)) + 1e-30)
        self.carried = channel.wrapped_share * float(self.noise_gains.max())

    def estimate(self, spectra: Complex, accuracy: float) -> Complex:
        """Return the exact LMMSE estimate [K, S, A], to an error variance of `accuracy`."""
        channel, means = self.channel, self.prior.means
        # In units of the prior's deviation, which may be zero.
        scale, nothing = np.sqrt(self.prior.variances), np.zeros(spectra.shape, spectra.dtype)
        inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

        def normal(x: Complex) -> Complex:
            sent = channel.adjoint(channel.residual(nothing, scale * x).left)
            applied: Complex = np.float32(self.damping) * x - scale * sent
            return applied

        def precondition(x: Complex) -> Complex:
            solved = self._solved(channel.to_bins(inverse_scale * x)) * self._variances
            return inverse_scale * channel.from_bins(solved)

        target = scale * channel.adjoint(spectra if means is None else channel.residual(spectra, means).left)
        share = np.clip(_SOLVER_SHARE * accuracy / self.errors.mean(axis=(1, 2)).max(), _UNSOLVED, _LOOSEST)
        solved = scale * conjugate_gradients(normal, precondition, target, share * self.damping * target.size)
        return solved if means is None else means + solved

    def steadied(self, spectra: Complex, residual: Residual) -> Residual:
        """Return the `residual` of unsure decisions, or a better one where their errors would grow."""
        return residual if self.carried < 1 else self.channel.residual(spectra, self.estimate(spectra, 0.0))

    def glance(self, spectra: Complex) -> Equalized:
        """Equalise as if no samples wrapped around the block. The prior must have no means."""
        matched = self.channel.matched(spectra)
        filtered = self._solved(matched)
        values = self.channel.from_bins(filtered * self._unbias)
        return self._with_noise(values, spectra, matched, filtered * self._variances)

    def equalize(self, residual: Residual, *, measure_noise: bool = True) -> Equalized:
        """Estimate each symbol from the samples and from the others' priors, but not from its own.

        The `residual` is that of any guess at the symbols.
        """
        channel, (left, start, offset) = self.channel, residual
        if self.prior.means is not None:
            offset = channel.to_bins(start - self.prior.means)
        matched = channel.matched(left)
        filtered = self._solved(product(offset, channel.grams, base=matched))
        values = start + channel.from_bins(filtered * self._unbias - offset * self._reached)
        if not measure_noise:
            return Equalized(values, self.errors, np.full(len(left), self.noise))
        return self._with_noise(values, left, matched, filtered * self._variances - offset)

    def _with_noise(self, values: Complex, left: Complex, matched: Complex, moved: Complex) -> Equalized:
        """Measure what remains of a residual once the estimates have `moved` [S, K, n] to explain it."""
        channel, bins = self.channel, len(self.channel.band.bins)
        unexplained = channel.energies(left) + inner(moved, product(moved, channel.grams, base=-2 * matched))
        # With as many users as antennas nothing is left over, and the stated noise stands.
        freedom, trust = np.maximum(bins * left.shape[1] - self._spent, 0), STATED_SHARE * bins
        noise = np.maximum((np.maximum(unexplained, 0) + trust * self.noise) / (freedom + trust), self.floor)
        return Equalized(values, self.errors * (noise / self.noise).astype(np.float32)[:, None], noise)

    def _solved(self, rows: Complex) -> Complex:
        """Return `rows` [S, K, n] times the inverses."""
        if len(self._inverses) == 1:
            return product(rows, self._inverses[0])
        return np.concatenate(
            [product(row[None], own) for row, own in zip(rows, self._inverses, strict=True)]
        )
