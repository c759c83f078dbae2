"""Equalises all users together, with the interference between carriers that their CFOs cause.

A block is Y = Σₖ E(φₖ) C(hₖ) Fᴴ xₖ + noise: each user's symbols, through its channel, then rotated. The
rotation commutes with the channel, except in the few samples where a delayed copy wraps around the block.
So with zₖ = F E(φₖ) Fᴴ xₖ the problem is one K × K system a subcarrier, plus a correction over those samples.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from adaf.phy.detection.band import Band
from adaf.phy.numerics.arrays import Array, Complex, Integer, Mask, Real, power
from adaf.phy.numerics.solver import conjugate_gradients

_LEAKED = 0.02  # The least share of a symbol for which a bin is worth solving.
# Taps whose wrapping is this far under the noise get no correction.
_NEGLIGIBLE = 1e-3
_COUPLED = 64  # Bins further than this from a symbol hold too little of it to couple it to its neighbours.
QUIETEST = 1e-6  # The least noise that is assumed, of a frame of unit power.
_UNSOLVED = 0.04  # The error at which conjugate gradients stop, as a share of what the noise causes.
_STATED_SHARE = 0.125  # The stated noise counts as this many measurements a bin.
_RESOLVED = np.float32(1e-6)  # Single precision resolves no more than this of a Gram matrix.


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


class Channel:
    """The users' `taps` [K, L, M] and `cfos` [K] over some blocks, with time centred on each block.

    `noise` is per sample, after `weighting` [M, M]: the inverse of its covariance, scaled.
    """

    def __init__(
        self, band: Band, cfos: Real, taps: Complex, noise: float, weighting: Complex | None = None
    ) -> None:
        model, size = band.model, band.size
        self.band, self.noise, self.weighting, self._cfos = band, noise, weighting, cfos - band.common_cfo
        self.cfos = cfos
        profiles = power(taps).sum(axis=2)
        # The rotation wraps at each user's mean delay, which leaves the least to correct.
        centres = np.rint(profiles @ model.delays / (profiles.sum(axis=1) + 1e-30)).astype(int)
        lags = model.delays - centres[:, None]
        times = (np.arange(size) + centres[:, None]) % size - (size - 1) / 2
        rates = 2j * np.pi / size * self._cfos[:, None]
        self._rotations = np.exp(rates * times).astype(np.complex64)[:, None]
        self._tap_turns = np.exp(rates * lags).astype(np.complex64)[..., None]
        turned = taps * self._tap_turns
        by_delay = turned.transpose(1, 0, 2).reshape(len(model.delays), -1)
        self._responses: Complex = (band.tap_responses @ by_delay).reshape(-1, len(taps), taps.shape[2])

        wrapped = profiles * np.abs(lags) * (4 * np.sin(np.pi * self._cfos[:, None]) ** 2 / size)
        self._wrapped_share = float((wrapped.sum(axis=1) / (profiles.sum(axis=1) + 1e-30)).max())
        users, kept = np.nonzero(wrapped > _NEGLIGIBLE * noise)
        own = lags[users, kept]
        samples = np.unique(np.arange(own.min(initial=0), own.max(initial=0)) % size)[:, None]
        wraps = (samples - own) // size
        self._edge_factors = np.expm1(2j * np.pi * self._cfos[users] * wraps).astype(np.complex64)[:, None]
        self._edge_users, self._edge_sources = users, (samples - model.delays[kept]) % size
        self._edge_taps = turned[users, kept]
        self._edge_responses = band.responses(samples) * np.float32(size**-0.5)
        self._solved: tuple[Prior, _System] | None = None

    def residual(self, spectra: Complex, symbols: Complex) -> Complex:
        """Return `spectra` [n, S, M] less what `symbols` [K, S, A] put there."""
        sent = self._send(symbols)
        return np.subtract(spectra, sent, out=sent)

    def estimate(self, spectra: Complex, prior: Prior, accuracy: float) -> Complex:
        """Return symbols [K, S, A] from which `equalize` is exact but for an error variance of `accuracy`.

        They are the prior's means if the wrapped samples matter less than that, or else the LMMSE estimate.
        """
        system = self._system(prior)
        if self._wrapped_share * self.noise_gains.max() < accuracy:
            return prior.means
        # In units of the prior's deviation, which may be zero.
        scale = np.sqrt(prior.variances)
        inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

        def normal(x: Complex) -> Complex:
            applied: Complex = scale * self.adjoint(self._send(scale * x)) + np.float32(self.noise) * x
            return applied

        def precondition(x: Complex) -> Complex:
            solved = _times(self._to_bins(inverse_scale * x), system.inverses) * system.spreads
            return inverse_scale * self._from_bins(solved)

        target = scale * self.adjoint(self.residual(spectra, prior.means))
        solved = conjugate_gradients(normal, precondition, target, _UNSOLVED * self.noise * target.size)
        return prior.means + scale * solved

    def equalize(
        self, left: Complex, start: Complex, prior: Prior, *, measure_noise: bool = True
    ) -> Equalized:
        """Estimate each symbol from the samples and from the others' priors, but not from its own.

        `left` is the `residual` of `start`, a guess at the symbols.
        """
        system, weighted = self._system(prior), self._weighted(left)
        matched, offset = weighted @ self._filters, self._to_bins(start - prior.means)
        filtered = _times(matched + offset @ self._grams, system.inverses)
        values = start + self._from_bins((filtered / system.gains - offset) * system.reached)
        if not measure_noise:
            return Equalized(values, system.errors, np.full(left.shape[1], self.noise))

        moved = filtered * system.spreads - offset
        unexplained = _inner(left, weighted) + _inner(moved, moved @ self._grams - 2 * matched)
        freedom = left.shape[0] * left.shape[2] - (system.spreads * system.gains).sum(axis=(0, 2))
        # With as many users as antennas nothing is left over, and the stated noise stands.
        trust = _STATED_SHARE * len(left)
        noise = (np.maximum(unexplained, 0) + trust * self.noise) / (np.maximum(freedom, 0) + trust)
        return Equalized(values, system.errors * (noise / self.noise).astype(np.float32)[:, None], noise)

    def correlate(self, left: Complex, symbols: Complex) -> Complex:
        """Correlate a residual [n, S, M] with `symbols` [K, S, A] at each tap's delay, to [K, L, M]."""
        products = self._to_bins(symbols).conj().transpose(0, 2, 1) @ left
        sums = self.band.tap_responses.conj().T @ products.reshape(len(left), -1)
        taps = sums.reshape(len(sums), *products.shape[1:]).transpose(1, 0, 2) * self._tap_turns.conj()
        return self._weighted(taps)

    def errors(self, prior: Prior) -> Real:
        """Return the error variances that `equalize` expects under a prior."""
        return self._system(prior).errors

    def gram(self, columns: Integer) -> Complex:
        """Return the Gram matrix of what the symbols on `columns` of A send, by user and then column."""
        band, own = self.band, self.band.model.cell.bins[columns]
        gaps = (band.bins - own[len(own) // 2] + band.size // 2) % band.size - band.size // 2
        near = np.abs(gaps) < _COUPLED
        shifts = (band.bins[near] - own[:, None]) % band.size
        leaks = fft.fft(self._rotations[:, 0], norm="forward")[:, shifts]
        through = leaks[None] * self._grams[near].transpose(2, 1, 0)[:, :, None]
        products = through.reshape(len(leaks), -1, leaks.shape[2]) @ leaks.conj().transpose(0, 2, 1)
        gram: Complex = products.transpose(1, 0, 2).reshape(products.shape[1], -1)
        return gram

    def outside(self, left: Complex) -> Complex:
        """Return what of a residual [n, S, M] lies outside the users' channels."""
        grams = self._responses @ self._filters
        identity = np.eye(grams.shape[1], dtype=np.float32)
        grams += (np.float32(self.noise) + _RESOLVED * np.abs(grams)) * identity
        outside: Complex = left - left @ self._filters @ np.linalg.solve(grams, self._responses)
        return outside

    def level(self, left: Complex) -> float:
        """Return a residual's mean power, under the weighting."""
        return float(_inner(left, self._weighted(left)).sum() / left.size)

    def assume(self, noise: float) -> None:
        self.noise, self._solved = noise, None

    @property
    def noise_gains(self) -> Real:
        """What nulling the others cost each user when last solved: its errors over a lone user's, [K]."""
        assert self._solved is not None
        system, alone = self._solved[1], np.einsum("nkk->nk", self._grams).real[:, None]
        total = (alone * system.bin_errors).sum(axis=(0, 1))
        gains: Real = total / (self.noise * system.reached.sum(axis=(0, 1)) + 1e-30)
        return gains

    @cached_property
    def _filters(self) -> Complex:
        return self._responses.conj().transpose(0, 2, 1)

    @cached_property
    def _grams(self) -> Complex:
        return self._weighted(self._responses) @ self._filters

    def _weighted(self, rows: Complex) -> Complex:
        if self.weighting is None:
            return rows
        return (rows.reshape(-1, rows.shape[-1]) @ self.weighting).reshape(rows.shape)

    def _system(self, prior: Prior) -> "_System":
        if self._solved is None or self._solved[0] is not prior:
            spreads = self.band.gather(self._leak(self.band.model.place(prior.variances), 1))
            reached = self.band.gather(self._leak(self.band.model.place(prior.occupied), 1)) > _LEAKED
            inverses, gains, errors = solve_subcarriers(self._grams, spreads, self.noise)
            errors *= reached
            mixed = self._leak(self.band.scatter(errors), -1).take(self.band.model.cell.bins, axis=-1)
            self._solved = prior, _System(spreads, reached, inverses, gains, errors, np.maximum(mixed, 1e-12))
        return self._solved[1]

    def _leak(self, powers: Array, sign: int) -> Real:
        """Spread `powers` [K, *, N] over the bins as each user's CFO does; with `sign` -1, gather them."""
        shares = self._leakage if sign > 0 else self._leakage.conj()
        leaked: Real = fft.irfft(fft.rfft(powers.astype(np.float64)) * shares, self.band.size)
        return np.maximum(leaked, 0).astype(np.float32)

    @cached_property
    def _leakage(self) -> Complex:
        shares: Complex = fft.rfft(power(fft.fft(self._rotations, norm="forward")).astype(np.float64))
        return shares

    def _signals(self, symbols: Complex) -> Complex:
        signals = self.band.model.time_signal(symbols)
        signals *= self._rotations
        return signals

    def _symbols(self, signals: Complex) -> Complex:
        signals *= self._rotations.conj()
        return self.band.model.subcarriers(signals)

    def _to_bins(self, symbols: Complex) -> Complex:
        return self.band.gather(fft.fft(self._signals(symbols), norm="ortho", overwrite_x=True))

    def _from_bins(self, values: Complex) -> Complex:
        return self._symbols(fft.ifft(self.band.scatter(values), norm="ortho", overwrite_x=True))

    def _send(self, symbols: Complex) -> Complex:
        signals = self._signals(symbols)
        sent: Complex = self.band.gather(fft.fft(signals, norm="ortho")) @ self._responses
        if len(self._edge_taps):
            delayed = signals[self._edge_users, :, self._edge_sources].transpose(0, 2, 1) * self._edge_factors
            edge = delayed.reshape(-1, len(self._edge_taps)) @ self._edge_taps
            sent += (self._edge_responses @ edge.reshape(len(delayed), -1)).reshape(sent.shape)
        return sent

    def adjoint(self, spectra: Complex) -> Complex:
        """Correlate `spectra` [n, S, M] with what each symbol sends, under the weighting, to [K, S, A]."""
        weighted = self._weighted(spectra)
        signals = fft.ifft(self.band.scatter(weighted @ self._filters), norm="ortho", overwrite_x=True)
        if len(self._edge_taps):
            edge = self._edge_responses.conj().T @ weighted.reshape(len(spectra), -1)
            edge = edge.reshape(-1, *spectra.shape[1:])
            delayed = (edge @ self._edge_taps.conj().T) * self._edge_factors.conj()
            sources = self._edge_users, self._edge_sources
            np.add.at(signals.transpose(0, 2, 1), sources, delayed.transpose(0, 2, 1))
        return self._symbols(signals)


class _System(NamedTuple):
    """The subcarriers' systems under one prior. All is [n, S or 1, K, ...], but `errors` is by symbol."""

    spreads: Real
    reached: Mask
    inverses: Complex
    gains: Real
    bin_errors: Real
    errors: Real


def solve_subcarriers(grams: Complex, spreads: Real, noise: float) -> tuple[Complex, Real, Real]:
    """For rows u = z G + noise with z of variance V, return W = (V G + noise)⁻¹, u W's gains and errors."""
    users = np.arange(grams.shape[1])
    systems = spreads[..., None] * grams[:, None]
    floors = np.float32(noise) + _RESOLVED * systems[..., users, users].real
    systems[..., users, users] += floors
    inverses = np.linalg.inv(systems)
    gains = np.maximum(np.einsum("nkj,npjk->npk", grams, inverses).real, np.float32(1e-12))
    return inverses, gains, np.maximum(floors * inverses[..., users, users].real, 0) / gains


def energies(spectra: Complex) -> Real:
    """Return each block's energy in `spectra` [n, S, M]."""
    return _inner(spectra, spectra)


def _times(rows: Complex, matrices: Complex) -> Complex:
    """Multiply `rows` [n, S, K] by `matrices` [n, S or 1, K, K]."""
    return rows @ matrices[:, 0] if matrices.shape[1] == 1 else (rows[..., None] * matrices).sum(axis=2)


def _inner(first: Complex, second: Complex) -> Real:
    """Return each block's real inner product of arrays [n, S, *]."""
    sums: Real = np.vecdot(first.view(np.float32), second.view(np.float32)).sum(axis=0, dtype=np.float64)
    return sums
