"""The part of the spectrum in which the equaliser works, and how the users' delays reach it."""

import numpy as np
from scipy import fft, ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection, phasors, power
from adaf.phy.numerics.lanes import LANES

_MARGIN = 3  # Bins beside the active ones that are kept.
_CACHED = 1 << 15  # So many samples, or one block, are transformed at a time, and stay in the cache.
_SAME_LEAKAGE = 0.005  # A change of CFO that moves under 1% of any power to another bin.
_STALE = 0.01  # Responses are worked out again once a change of CFO has put this share of the noise in them.


class Band:
    """The FFT `bins` that the users reach, once the CFO that they have in common is taken off.

    Arrays over the band end in an axis n: those bins, and then zeros up to a multiple of `LANES`.
    """

    def __init__(self, model: CellModel, cfos: Real) -> None:
        self.model, self.size = model, model.cell.num_subcarriers
        self.common_cfo = float(cfos.max() + cfos.min()) / 2
        active = np.zeros(self.size, bool)
        active[model.cell.bins] = True
        reach = _MARGIN + round(float(cfos.max()) - self.common_cfo)
        self.bins = np.flatnonzero(ndimage.maximum_filter1d(active, 2 * reach + 1, mode="wrap"))
        self._selection, self._width = Selection(self.bins, self.size), -(-len(self.bins) // LANES) * LANES
        samples = 2 * np.pi / self.size * np.arange(self.size)
        self._roots = phasors(-samples)
        self._rotation = phasors(self.common_cfo * (samples[-1] / 2 - samples))[:, None]
        self._responses_of: tuple[range | None, Complex] = None, self._roots
        self.tap_responses = self.responses(range(model.delays[0], model.delays[-1] + 1))

    def responses(self, delays: range) -> Complex:
        """Return each delay's response on the bins, [delays, n]."""
        if self._responses_of[0] != delays:
            responses = np.zeros((len(delays), self._width), np.complex64)
            responses[:, : len(self.bins)] = self._roots[np.outer(delays, self.bins) % self.size]
            self._responses_of = delays, responses
        return self._responses_of[1]

    def spectra(self, frame: Complex, blocks: Integer) -> Complex:
        """Return the spectra [S, M, n] of some `blocks` of a frame [B, N, M]."""
        spectra = np.empty((len(blocks), frame.shape[2], self._width), np.complex64)
        step = max(_CACHED // frame[0].size, 1)
        for first in range(0, len(blocks), step):
            some = frame[blocks[first : first + step]]
            some *= self._rotation
            spectra[first : first + step] = self._selection.take(
                fft.fft(some.mT, norm="ortho"), width=self._width
            )
        return spectra

    def gather(self, spectra: Array) -> Array:
        """Turn the users' whole spectra [K, S, N] into [S, K, n]."""
        return self._selection.take(spectra.swapaxes(0, 1), width=self._width)

    def scatter(self, values: Array) -> Array:
        """The adjoint of `gather`."""
        return self._selection.put(values.swapaxes(0, 1))

    def rows(self, spectra: Complex) -> Complex:
        """Return `spectra` [S, M, n] as one row [M] for each bin and block."""
        return spectra[..., : len(self.bins)].transpose(2, 0, 1).reshape(-1, spectra.shape[1])


class Paths:
    """Each user's channel as a mixture of its first `ranks` [K] delay `modes` [K, R, L].

    The CFO's rotation wraps at each user's mean delay, `centres` [K], which leaves the least to correct.
    A tap at another delay, its `lags` [K, L] later, is turned by the CFO in between.
    """

    def __init__(self, band: Band, modes: Complex, ranks: Integer, taps: Complex) -> None:
        """`taps` [K, L, M] are the channels as the pilots showed them."""
        self.band, self.ranks, self.modes = band, ranks, modes
        self.used = np.arange(modes.shape[1]) < ranks[:, None]
        profiles, delays = power(taps).sum(axis=2), band.model.delays
        self.centres = np.rint(profiles @ delays / (profiles.sum(axis=1) + 1e-30)).astype(int)
        self.lags = delays - self.centres[:, None]
        self.times = (np.arange(band.size) + self.centres[:, None]) % band.size - (band.size - 1) / 2
        self._inertia = np.vecdot(profiles, self.lags**2)
        self._leakage: Leakage | None = None
        self._turned: tuple[Real, Complex, Complex] | None = None

    def turned(self, rates: Real, noise: float) -> tuple[Complex, Complex]:
        """Return the modes, and their responses [K, R, n], for CFOs of `rates` [K] radians a sample."""
        if self._turned is None or ((rates - self._turned[0]) ** 2 * self._inertia).max() > _STALE * noise:
            modes, responses = (
                self.modes * phasors(rates[:, None] * self.lags)[:, None],
                self.band.tap_responses,
            )
            self._turned = rates, modes, np.zeros((*modes.shape[:2], responses.shape[1]), np.complex64)
            self._turned[2][self.used] = modes[self.used] @ responses
        return self._turned[1:]

    def leakage(self, offsets: Real) -> "Leakage":
        """Return how CFOs of about `offsets` [K] spread power over the bins."""
        if self._leakage is None or np.abs(offsets - self._leakage.offsets).max() > _SAME_LEAKAGE:
            self._leakage = Leakage(self.band, offsets)
        return self._leakage


class Leakage:
    """How the users' CFOs, at `offsets` [K] from the band's, share each subcarrier's power among the bins."""

    def __init__(self, band: Band, offsets: Real) -> None:
        self._band, self.offsets = band, offsets
        leaks = fft.fft(
            phasors(2 * np.pi / band.size * np.outer(offsets, np.arange(band.size))), norm="forward"
        )
        self._shares = fft.rfft(power(leaks).astype(np.float64))[:, None]
        self._last: tuple[Real, Real] | None = None

    def spread(self, powers: Real) -> Real:
        """Turn `powers` [K, S, A] into [S, K, n]."""
        if self._last is None or not np.array_equal(powers, self._last[0]):
            self._last = (
                powers,
                self._band.gather(self._convolve(self._band.model.place(powers), self._shares)),
            )
        return self._last[1]

    def collect(self, powers: Real) -> Real:
        """The adjoint of `spread`."""
        return self._convolve(self._band.scatter(powers), self._shares.conj()).take(
            self._band.model.cell.bins, axis=-1
        )

    def _convolve(self, powers: Real, shares: Complex) -> Real:
        leaked: Real = fft.irfft(fft.rfft(powers.astype(np.float64)) * shares, self._band.size)
        return np.maximum(leaked, 0, dtype=np.float32)
