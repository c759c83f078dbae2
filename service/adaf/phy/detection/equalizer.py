"""The linear MMSE equaliser of all users together: one K × K system a bin of their `Channel`."""

from typing import NamedTuple

import numpy as np

from adaf.phy.detection.channel import Channel, Residual, inner
from adaf.phy.numerics.arrays import Complex, Mask, Real, power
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
# Systems serve until the channel's change adds this share to the errors, or the noise moves so many nepers.
_STALE, _SAME_NOISE = 0.01, 0.3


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


class Systems:
    """A channel's K × K systems, solved under the variances of a prior. They keep nothing else of either.

    `errors` [K, S or 1, A] are the error variances to expect. `noise_gains` [K] is what nulling the others
    costs each user: its errors over those that it would have alone. `damping` is the `noise` that the users
    meet, their channels' errors included.
    """

    def __init__(self, channel: Channel, prior: Prior) -> None:
        self.grams, self.noise = channel.grams, channel.noise
        self._gains, self._weighting = channel.gains, _weighting_key(channel)
        self.damping = channel.noise * float(channel.crowding.mean())
        self._leakage, self._powers = channel.leakage, np.hstack([prior.variances, prior.occupied])
        count, both = prior.variances.shape[1], self._leakage.spread(self._powers)
        self.variances, reached = both[:count].astype(np.complex64), both[count:] > _LEAKED
        solved = solve(self.grams, self.variances, self.damping)
        self._inverses, gains, errors = solved.inverses, solved.gains.real, solved.errors.real * reached
        self.reached, self.unbias = reached.astype(np.complex64), (reached / gains).astype(np.complex64)
        self.spent = np.vecdot(both[:count], gains).sum(axis=1)
        shares = (channel.crowding * channel.noise / self.damping).astype(np.float32)[:, None, None]
        self.errors: Real = np.maximum(shares * self._leakage.collect(errors), _LEAST_ERROR)
        alone = np.vecdot(np.einsum("kkn->kn", self.grams).real, errors).sum(axis=0)
        self.noise_gains: Real = alone / (self.damping * reached.sum(axis=(0, 2)) + 1e-30)
        self.size = self.grams.size + self._inverses.size

    def serve(self, channel: Channel, prior: Prior) -> bool:
        """Say whether they would do for a later estimate of the channel, as the filter of its residual."""
        changes = power(channel.gains - self._gains).sum(axis=(1, 2)) * self.noise_gains.max()
        return bool(
            (changes < _STALE * power(self._gains).sum(axis=(1, 2))).all()
            and _weighting_key(channel) == self._weighting
            and channel.leakage is self._leakage
            and abs(np.log(channel.noise * channel.crowding.mean() / self.damping)) < _SAME_NOISE
            and np.array_equal(np.hstack([prior.variances, prior.occupied]), self._powers)
        )

    def solved(self, rows: Complex) -> Complex:
        """Return `rows` [S, K, n] times the inverses."""
        if len(self._inverses) == 1:
            return product(rows, self._inverses[0])
        return np.concatenate(
            [product(row[None], own) for row, own in zip(rows, self._inverses, strict=True)]
        )


def _weighting_key(channel: Channel) -> bytes:
    return b"" if channel.weighting is None else channel.weighting.tobytes()


class Equalizer:
    """Equalises under one prior, with the `earlier` systems if they serve."""

    def __init__(self, channel: Channel, prior: Prior, earlier: Systems | None = None) -> None:
        self.channel, self.prior = channel, prior
        self.systems = own = earlier if earlier and earlier.serve(channel, prior) else Systems(channel, prior)
        self.errors, self.noise_gains, self.damping = own.errors, own.noise_gains, own.damping
        # The share of a guess's errors that `equalize` hands on, since bins leave out the wrapped samples.
        self._carried = channel.wrapped_share * self.noise_gains.max()

    def estimate(self, spectra: Complex, accuracy: float) -> Complex:
        """Return symbols [K, S, A] from which `equalize` is exact but for an error variance of `accuracy`.

        They are the prior's means if the wrapped samples matter less than that, or else the LMMSE estimate.
        """
        channel, prior, own = self.channel, self.prior, self.systems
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
            solved = own.solved(channel.to_bins(inverse_scale * x)) * own.variances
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
        channel, own, (left, start, offset) = self.channel, self.systems, residual
        if self.prior.means.any():
            offset = channel.to_bins(start - self.prior.means)
        matched = channel.matched(left)
        filtered = own.solved(product(offset, own.grams, base=matched) if offset.any() else matched)
        values = start + channel.from_bins(filtered * own.unbias - offset * own.reached)
        if not measure_noise:
            return Equalized(values, self.errors, np.full(len(left), own.noise))

        moved, bins = filtered * own.variances - offset, len(channel.band.bins)
        unexplained = channel.energies(left) + inner(moved, product(moved, own.grams, base=-2 * matched))
        # With as many users as antennas nothing is left over, and the stated noise stands.
        freedom, trust = np.maximum(bins * left.shape[1] - own.spent, 0), STATED_SHARE * bins
        noise = (np.maximum(unexplained, 0) + trust * own.noise) / (freedom + trust)
        return Equalized(values, self.errors * (noise / own.noise).astype(np.float32)[:, None], noise)
