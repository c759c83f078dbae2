"""What the users' symbols put on the antennas, with the interference between carriers that their CFOs cause.

A data block is Y = Σₖ E(φₖ) C(hₖ) Fᴴ xₖ + noise: each user's symbols, through its channel, then rotated.
The rotation commutes with the channel, except in the few samples where a delayed copy wraps around the block.
So with zₖ = F E(φₖ) Fᴴ xₖ the model is one K × M matrix a bin, plus a correction over those samples.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import cgemm

from adaf.phy.equalization.band import Band, Paths, Rotation
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, phasors
from adaf.phy.numerics.blas import H, N
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.per_bin import Form, mix, product, solve

_NEGLIGIBLE = 1e-3  # Taps whose wrapping is this far under the noise get no correction.
_COUPLED = 64  # Bins further than this from a symbol hold too little of it to couple it to its neighbours.


class Residual(NamedTuple):
    """What is `left` [S, M, n] once `symbols` [K, S, A] are taken off. `in_bins` [S, K, n] is their z."""

    left: Complex
    symbols: Complex
    in_bins: Complex


class _Wrapping(NamedTuple):
    """Each of E samples gets P `taps` [P, M], times `factors` [E, P] and the signals at `sources` [E, P]."""

    users: Integer
    sources: Integer
    factors: Complex
    taps: Complex
    responses: Complex

    def added(self, signals: Complex) -> Complex:
        """Return what the users' `signals` [K, S, N] add to those samples, [S·M, E]."""
        delayed = np.multiply(signals[self.users, :, self.sources].mT, self.factors[:, None], order="C")
        added: Complex = (delayed.reshape(-1, len(self.taps)) @ self.taps).reshape(len(delayed), -1).T
        return added

    def add_adjoint(self, edge: Complex, signals: Complex) -> None:
        """Add to `signals` what each of their samples has put into the `edge` [E·S, M]."""
        delayed = (edge @ self.taps.conj().T).reshape(len(self.factors), -1, len(self.taps))
        _add_at(signals, self.users, self.sources, delayed * self.factors.conj()[:, None])


class Channel:
    """The users' `gains` [K, R, M] on their `paths`, and their `cfos` [K], with time centred on each block.

    `noise` is per sample, after `weighting` [M, M]: the inverse of its covariance, scaled. The errors in
    the gains multiply what each user meets of it by `enhancement` [K].
    """

    def __init__(
        self,
        band: Band,
        paths: Paths,
        gains: Complex,
        cfos: Real,
        *,
        noise: float,
        weighting: Complex | None = None,
        enhancement: Real | None = None,
    ) -> None:
        self.band, self.rotation, self.noise, self.weighting = band, Rotation(band, cfos), noise, weighting
        self.enhancement = np.ones(len(gains)) if enhancement is None else enhancement
        self.taps = gains if paths.modes is None else paths.modes.mT @ gains
        taps, offsets, size = self.taps * band.turns[..., None], self.rotation.offsets, band.size
        self._paths, self._gains = paths, taps if paths.modes is None else gains

        profiles = np.vecdot(taps, taps).real
        wrapped = profiles * np.abs(band.lags) * (4 / size * np.sin(np.pi * offsets[:, None]) ** 2)
        self.wrapped_share = float((wrapped.sum(axis=1) / (profiles.sum(axis=1) + 1e-30)).max())
        users, kept = np.nonzero(wrapped > _NEGLIGIBLE * noise)
        self._wrapping = None
        if len(users):
            lags = band.lags[users, kept]
            edge = range(min(lags.min(), 0), max(lags.max(), 0))[:size]
            samples = np.array(edge)[:, None] % size
            factors = phasors(2 * np.pi * offsets[users] * ((samples - lags) // size)) - 1
            self._wrapping = _Wrapping(
                users,
                (samples - band.model.delays[kept]) % size,
                factors * size**-0.5,
                taps[users, kept],
                band.responses(edge.start, len(edge)),
            )

    def residual(self, spectra: Complex, symbols: Complex) -> Residual:
        """Take what `symbols` [K, S, A] send off `spectra` [S, M, n]."""
        signals, in_bins = self.rotation.apply(symbols)
        left = product(in_bins, self._responses, Form(scale=-1.0), spectra)
        if wrapping := self._wrapping:
            # Only BLAS itself subtracts a product in place.
            columns, edge = left.reshape(-1, left.shape[2]).T, wrapping.added(signals)
            cgemm(-1, wrapping.responses.T, edge, 1, columns, trans_b=True, overwrite_c=True)
        return Residual(left, symbols, in_bins)

    def adjoint(self, spectra: Complex) -> Complex:
        """Correlate `spectra` [S, M, n] with what each symbol sends, under the weighting, to [K, S, A]."""
        signals = self.rotation.signals(self.matched(spectra))
        if wrapping := self._wrapping:
            edge = wrapping.responses.conj() @ spectra.reshape(-1, spectra.shape[2]).T
            wrapping.add_adjoint(self._weighted(edge.reshape(-1, spectra.shape[1])), signals)
        return self.rotation.undo(signals)

    def matched(self, spectra: Complex, base: Complex | None = None) -> Complex:
        """Return `base` plus the matched filters' outputs in each bin, [S, K, n]."""
        return product(spectra, self._filters, Form(N, H), base)

    def correlate(self, residual: Residual, chosen: Mask, paths: Paths) -> Complex:
        """Correlate a residual with its symbols in the `chosen` blocks [K, S], to gains on some `paths`."""
        in_bins, left = residual.in_bins * chosen.T[..., None], residual.left
        sums = np.zeros((*paths.responses.shape[:2], left.shape[1]), np.complex64)
        if len(left) == 1:
            # One block's products with the antennas would be larger than the block.
            used = np.arange(sums.shape[1]) < paths.ranks[:, None]
            weighted = paths.responses[used]
            weighted *= in_bins[0].repeat(paths.ranks, axis=0)
            sums[used] = (weighted @ left[0].conj().T).conj()
        else:
            products = product(left, in_bins, Form(H))
            for k, rank in enumerate(paths.ranks.tolist()):
                sums[k, :rank] = (paths.responses[k, :rank] @ products[:, k].T).conj()
        return self._weighted(sums)

    def energies(self, spectra: Complex) -> Real:
        """Return each block's energy in `spectra` [S, M, n], under the weighting."""
        return inner(spectra, spectra if self.weighting is None else self.weighting.T @ spectra)

    def symbol_gram(self, columns: Integer) -> Complex:
        """Return the Gram matrix of what the symbols on `columns` of A send, by user and then column."""
        band, own = self.band, self.band.model.cell.bins[columns]
        gaps = (band.bins - own[len(own) // 2] + band.size // 2) % band.size - band.size // 2
        near = np.flatnonzero(np.abs(gaps) < _COUPLED)
        leaks = self.rotation.leaks[:, (band.bins[near] - own[:, None]) % band.size]
        through = leaks[None] * self.grams[..., near].swapaxes(0, 1)[:, :, None]
        products = through.reshape(len(leaks), -1, leaks.shape[2]) @ leaks.conj().mT
        gram: Complex = products.swapaxes(0, 1).reshape(products.shape[1], -1)
        return gram

    def outside(self, spectra: Complex) -> Complex:
        """Return what of `spectra` [S, M, n] lies outside the users' channels."""
        grams = product(self._responses, self._responses, Form(N, H, hermitian=True))
        inverses = solve(grams, np.ones_like(grams[:1]), self.noise).inverses[0]
        inside = product(product(spectra, self._responses, Form(N, H)), inverses)
        return product(inside, self._responses, Form(scale=-1.0), spectra)

    def to_bins(self, symbols: Complex) -> Complex:
        """Return the z [S, K, n] of `symbols` [K, S, A]."""
        return self.rotation.apply(symbols)[1]

    def from_bins(self, values: Complex) -> Complex:
        """The adjoint of `to_bins`."""
        return self.rotation.undo(self.rotation.signals(values))

    @cached_property
    def grams(self) -> Complex:
        """The channels' inner products in each bin, under the weighting, [K, K, n]."""
        return product(self._responses, self._filters, Form(N, H, hermitian=True))

    @cached_property
    def _responses(self) -> Complex:
        return self._responses_of(self._gains)

    @cached_property
    def _filters(self) -> Complex:
        return self._responses if self.weighting is None else self._responses_of(self._weighted(self._gains))

    def _responses_of(self, gains: Complex) -> Complex:
        return mix(gains, self._paths.responses, self._paths.ranks)

    def _weighted(self, rows: Complex) -> Complex:
        return rows if self.weighting is None else rows @ self.weighting


def inner(first: Complex, second: Complex) -> Real:
    """Return each block's real inner product of arrays [S, *, n]."""
    sums: Real = np.vecdot(first.view(np.float32), second.view(np.float32)).sum(axis=1, dtype=np.float64)
    return sums


@kernel
def _add_at(signals: Complex, users: Integer, sources: Integer, values: Complex) -> None:
    """NumPy's `add.at` for `values` [E, S, P], which takes thirty times as long."""
    for e in range(len(values)):
        for s in range(values.shape[1]):
            for p in range(len(users)):
                signals[users[p], s, sources[e, p]] += values[e, s, p]
