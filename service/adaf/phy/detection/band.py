"""The part of the spectrum in which the equaliser works, and how the users' delays reach it."""

import numpy as np
from scipy import fft, ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection, phasors, power
from adaf.phy.numerics.lanes import LANES

_MARGIN = 3  # Bins beside the active ones that are kept.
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
        self.tap_responses = self.responses(model.delays)

    def responses(self, delays: Integer) -> Complex:
        """Return each delay's response on the bins, [delays, n]."""
        responses = np.zeros((len(delays), self._width), np.complex64)
        responses[:, : len(self.bins)] = self._roots[np.outer(delays, self.bins) % self.size]
        return responses

    def spectra(self, frame: Complex, blocks: Integer) -> Complex:
        """Return the spectra [S, M, n] of some `blocks` of a frame [B, N, M]."""
        spectra = np.empty((len(blocks), frame.shape[2], self._width), np.complex64)
        # One block at a time stays in the cache.
        for spectrum, block in zip(spectra, blocks.tolist(), strict=True):
            whole = fft.fft((frame[block] * self._rotation).T, norm="ortho")
            spectrum[:] = self._selection.take(whole, width=self._width)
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

    def __init__(self, band: Band, modes: Complex, ranks: list[int], taps: Complex) -> None:
        """`taps` [K, L, M] are the channels as the pilots showed them."""
        self.band, self.ranks, self._modes = band, ranks, modes
        profiles, delays = power(taps).sum(axis=2), band.model.delays
        self.centres = np.rint(profiles @ delays / (profiles.sum(axis=1) + 1e-30)).astype(int)
        self.lags = delays - self.centres[:, None]
        self.times = (np.arange(band.size) + self.centres[:, None]) % band.size - (band.size - 1) / 2
        self._inertia = np.vecdot(profiles, self.lags**2)
        self._turned: tuple[Real, Complex, list[Complex]] | None = None

    def turned(self, rates: Real, noise: float) -> tuple[Complex, list[Complex]]:
        """Return the modes, and each user's responses [R, n], for CFOs of `rates` [K] radians a sample."""
        if self._turned is None or ((rates - self._turned[0]) ** 2 * self._inertia).max() > _STALE * noise:
            modes = self._modes * phasors(rates[:, None] * self.lags)[:, None]
            pairs = zip(modes, self.ranks, strict=True)
            self._turned = rates, modes, [own[:rank] @ self.band.tap_responses for own, rank in pairs]
        return self._turned[1:]
