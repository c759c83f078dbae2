"""The part of the spectrum in which the equaliser works, and how delays and CFOs carry symbols to it."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection, phasors, power
from adaf.phy.numerics.lanes import LANES

_MARGIN = 3  # Bins beside the active ones that are kept.
_CACHED = 1 << 15  # So many samples, or one block, are transformed at a time, and stay in the cache.


class Paths(NamedTuple):
    """Each user's channel as a mixture of its first `ranks` [K] delay `modes` [K, R, L], or else of its taps.

    `responses` [K or 1, R, n] are theirs over the band.
    """

    modes: Complex | None
    ranks: Integer
    responses: Complex


class Band:
    """The FFT `bins` that users of these `cfos` [K] reach, once the CFO that they share is taken off.

    Arrays over the band end in an axis n: those bins, and then zeros up to a multiple of `LANES`.

    A user's CFO is taken to wrap around the block at the mean delay of its `taps` [K, L, M], `centres` [K],
    which leaves the least to correct. A tap that is `lags` [K, L] later gets the `turns` in between.
    """

    def __init__(self, model: CellModel, cfos: Real, taps: Complex) -> None:
        self.model, self.size = model, model.cell.num_subcarriers
        self.common_cfo = float(cfos.max() + cfos.min()) / 2
        self.profiles: Real = np.vecdot(taps, taps).real
        self.centres = np.rint(self.profiles @ model.delays / (self.profiles.sum(axis=1) + 1e-30)).astype(int)
        self.lags = model.delays - self.centres[:, None]
        self.turns = phasors(2 * np.pi / self.size * (cfos[:, None] - self.common_cfo) * self.lags)
        self._first = min(int(self.lags.min()), int(model.delays[0]), 0)
        reach = _MARGIN + round(float(cfos.max()) - self.common_cfo)
        delays = range(self._first, max(int(self.lags.max()), int(model.delays[-1]), 0) + 1)
        self.bins, self._selection, self._responses = _layout(
            self.size, model.cell.bins.astype(int).tobytes(), reach, delays
        )
        self.width = self._responses.shape[1]

    def responses(self, first: int, count: int) -> Complex:
        """Return the responses [count, n] of the delays from the `first` on."""
        return self._responses[first - self._first :][:count]

    def paths(self, modes: Complex | None = None, ranks: Integer | None = None) -> Paths:
        """Return the paths of some delay modes, or by default of the taps themselves."""
        responses = self.responses(int(self.model.delays[0]), len(self.model.delays))
        if modes is None or ranks is None:
            return Paths(None, len(responses) - (self.profiles[:, ::-1] > 0).argmax(axis=1), responses[None])
        used, mixed = (
            np.arange(modes.shape[1]) < ranks[:, None],
            np.zeros((*modes.shape[:2], self.width), "F"),
        )
        mixed[used] = (modes * self.turns[:, None])[used] @ responses
        return Paths(modes, ranks, mixed)

    def spectra(self, blocks: Complex) -> Complex:
        """Turn `blocks` [S, N, M] of samples into [S, M, n]."""
        times = np.arange(self.size) - (self.size - 1) / 2
        rotation = phasors(-2 * np.pi / self.size * self.common_cfo * times)[:, None]
        spectra = np.empty((len(blocks), blocks.shape[2], self.width), np.complex64)
        step = max(_CACHED // blocks[0].size, 1)
        for first in range(0, len(blocks), step):
            whole = fft.fft(blocks[first : first + step] * rotation, axis=1, norm="ortho", overwrite_x=True)
            self._selection.take(whole.mT, out=spectra[first : first + step])
        return spectra

    def gather(self, spectra: Array) -> Array:
        """Turn the users' whole spectra [K, S, N] into [S, K, n]."""
        return self._selection.take(spectra.swapaxes(0, 1), width=self.width)

    def scatter(self, values: Array) -> Array:
        """The adjoint of `gather`."""
        return self._selection.put(values.swapaxes(0, 1))

    def rows(self, spectra: Complex) -> Complex:
        """Return `spectra` [S, M, n] as one row [M] for each bin and block."""
        return spectra[..., : len(self.bins)].transpose(2, 0, 1).reshape(-1, spectra.shape[1])


@lru_cache(maxsize=4)
def _layout(size: int, subcarriers: bytes, reach: int, delays: range) -> tuple[Integer, Selection, Complex]:
    """Return the bins within `reach` of some `subcarriers`, and the responses there of some `delays`."""
    active = np.zeros(size, bool)
    active[np.frombuffer(subcarriers, int)] = True
    bins = np.flatnonzero(ndimage.maximum_filter1d(active, 2 * reach + 1, mode="wrap"))
    responses = np.zeros((len(delays), -(-len(bins) // LANES) * LANES), np.complex64)
    responses[:, : len(bins)] = phasors(-2 * np.pi / size * np.arange(size)).take(
        np.outer(delays, bins) % size
    )
    return bins, Selection(bins, size), responses


class Rotation:
    """What the users' `cfos` [K] do to their symbols, beyond the `band`'s."""

    def __init__(self, band: Band, cfos: Real) -> None:
        self._band, self.cfos, self.offsets, size = band, cfos, cfos - band.common_cfo, band.size
        times = (np.arange(size) + band.centres[:, None]) % size - (size - 1) / 2
        self._factors = phasors(2 * np.pi / size * self.offsets[:, None] * times)[:, None]

    def apply(self, symbols: Complex) -> tuple[Complex, Complex]:
        """Return the signals [K, S, N] of `symbols` [K, S, A], and what they put in the bins, [S, K, n]."""
        signals = self._band.model.time_signal(symbols)
        signals *= self._factors
        return signals, self._band.gather(fft.fft(signals, norm="ortho"))

    def signals(self, values: Complex) -> Complex:
        """Turn `values` [S, K, n] in the bins into signals [K, S, N]."""
        signals: Complex = fft.ifft(self._band.scatter(values), norm="ortho", overwrite_x=True)
        return signals

    def undo(self, signals: Complex) -> Complex:
        """Return the symbols [K, S, A] of `signals`, which are used up."""
        signals *= self._factors.conj()
        return self._band.model.subcarriers(signals, overwrite=True)

    @cached_property
    def leaks(self) -> Complex:
        """What a symbol puts into each bin from its own on, [K, N]."""
        leaks: Complex = fft.fft(self._factors[:, 0], norm="forward")
        return leaks

    def spread(self, powers: Real) -> Real:
        """Share the symbols' `powers` [K, S, A] among the bins, [S, K, n]."""
        return self._band.gather(self._convolve(self._band.model.place(powers), self._shares))

    def collect(self, powers: Real) -> Real:
        """The adjoint of `spread`."""
        whole = self._convolve(self._band.scatter(powers), self._shares.conj())
        return whole.take(self._band.model.cell.bins, axis=-1)

    @cached_property
    def _shares(self) -> Complex:
        shares: Complex = fft.rfft(power(self.leaks))[:, None]
        return shares

    def _convolve(self, powers: Real, shares: Complex) -> Real:
        leaked: Real = fft.irfft(fft.rfft(powers) * shares, self._band.size)
        return np.maximum(leaked, 0, out=leaked)
