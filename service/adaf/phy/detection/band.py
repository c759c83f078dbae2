"""The part of the spectrum in which the equaliser works, and how the users' delays reach it."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection, phasors, power
from adaf.phy.numerics.lanes import LANES

_MARGIN = 3  # Bins beside the active ones that are kept.
_CACHED = 1 << 15  # So many samples, or one block, are transformed at a time, and stay in the cache.
_KEPT = 1 << 22  # So many values of a frame's spectra are kept for later passes.
_SAME_LEAKAGE = 0.005  # A change of CFO that moves under 1% of any power to another bin.
_STALE = 0.01  # Rotations are worked out again once a change of CFO has put this share of the noise in them.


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
        self.selection, self.width = Selection(self.bins, self.size), -(-len(self.bins) // LANES) * LANES
        self._roots = phasors(-2 * np.pi / self.size * np.arange(self.size))
        self.tap_responses = self._responses(model.delays)
        self._edge = range(0), self.tap_responses[:0]

    def edge_responses(self, samples: range) -> Complex:
        """Return the responses [E, n] of some `samples` about a block's start."""
        known = self._edge[0]
        if samples.start < known.start or samples.stop > known.stop:
            known = range(min(samples.start, known.start), max(samples.stop, known.stop))
            self._edge = known, self._responses(np.array(known))
        return self._edge[1][samples.start - known.start : samples.stop - known.start]

    def _responses(self, delays: Integer) -> Complex:
        responses = np.zeros((len(delays), self.width), np.complex64)
        responses[:, : len(self.bins)] = self._roots.take(np.outer(delays, self.bins) % self.size)
        return responses

    def gather(self, spectra: Array) -> Array:
        """Turn the users' whole spectra [K, S, N] into [S, K, n]."""
        return self.selection.take(spectra.swapaxes(0, 1), width=self.width)

    def scatter(self, values: Array) -> Array:
        """The adjoint of `gather`."""
        return self.selection.put(values.swapaxes(0, 1))

    def rows(self, spectra: Complex) -> Complex:
        """Return `spectra` [S, M, n] as one row [M] for each bin and block."""
        return spectra[..., : len(self.bins)].transpose(2, 0, 1).reshape(-1, spectra.shape[1])


class Spectra:
    """The blocks of a `frame` [B, N, M] on the `band`. Those of a short frame are worked out only once."""

    def __init__(self, band: Band, frame: Complex) -> None:
        self._band, self._frame, size = band, frame, band.size
        times = np.arange(size)[:, None] - (size - 1) / 2
        self._rotation = phasors(-2 * np.pi / size * band.common_cfo * times)
        short = len(frame) * frame.shape[2] * band.width <= _KEPT
        self._kept = self._transform(np.arange(len(frame))) if short else None

    def of(self, blocks: Integer) -> Complex:
        """Return the spectra [S, M, n] of `blocks` [S], which must not be written to."""
        return self._transform(blocks) if self._kept is None else self._kept[_run(blocks)]

    def _transform(self, blocks: Integer) -> Complex:
        band, frame = self._band, self._frame
        spectra = np.empty((len(blocks), frame.shape[2], band.width), np.complex64)
        step = max(_CACHED // frame[0].size, 1)
        for first in range(0, len(blocks), step):
            some = frame[_run(blocks[first : first + step])] * self._rotation
            whole = fft.fft(some, axis=1, norm="ortho", overwrite_x=True)
            band.selection.take(whole.mT, out=spectra[first : first + step])
        return spectra


def _run(blocks: Integer) -> Integer | slice:
    """Return consecutive `blocks` as a slice, which indexes with no copy."""
    first, count = int(blocks[0]), len(blocks)
    return slice(first, first + count) if blocks.tolist() == [*range(first, first + count)] else blocks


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
        self._energies, self._inertia = profiles.sum(axis=1), np.vecdot(profiles, self.lags**2)
        self._rotation: Rotation | None = None
        self._leakage: Leakage | None = None
        self._turned: tuple[Real, Complex, Complex] | None = None

    def rotation(self, cfos: Real, noise: float) -> "Rotation":
        """Return what CFOs of about `cfos` [K] do. One that is out by δ leaks π²δ²/3 of a user's power."""
        last = self._rotation
        if last is None or ((cfos - last.cfos) ** 2 * self._energies).max() * np.pi**2 / 3 > _STALE * noise:
            self._rotation = last = Rotation(self.band, cfos, self.centres)
        return last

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


class Rotation:
    """What the users' `cfos` [K] do to their symbols, beyond the band's. It wraps at their `centres` [K]."""

    def __init__(self, band: Band, cfos: Real, centres: Integer) -> None:
        self._band, self.cfos, self.offsets, size = band, cfos, cfos - band.common_cfo, band.size
        times = (np.arange(size) + centres[:, None]) % size - (size - 1) / 2
        self._factors = phasors(2 * np.pi / size * self.offsets[:, None] * times)[:, None]
        self._conjugates = self._factors.conj()
        self._last: tuple[Complex, Complex, Complex] | None = None

    def apply(self, symbols: Complex) -> tuple[Complex, Complex]:
        """Return the signals [K, S, N] of `symbols` [K, S, A], and their z [S, K, n], both only to be read.

        A pass often starts from the decisions with which the one before ended.
        """
        if self._last is None or not np.array_equal(symbols, self._last[0]):
            self._last, signals = None, self._band.model.time_signal(symbols)
            signals *= self._factors
            self._last = symbols, signals, self._band.gather(fft.fft(signals, norm="ortho"))
        return self._last[1:]

    def signals(self, values: Complex) -> Complex:
        """Turn `values` [S, K, n] in the bins into signals [K, S, N]."""
        signals: Complex = fft.ifft(self._band.scatter(values), norm="ortho", overwrite_x=True)
        return signals

    def undo(self, signals: Complex) -> Complex:
        """Return the symbols [K, S, A] of `signals`, which are used up."""
        signals *= self._conjugates
        return self._band.model.subcarriers(signals, overwrite=True)

    @cached_property
    def leaks(self) -> Complex:
        """What a symbol puts into each bin from its own on, [K, N]."""
        leaks: Complex = fft.fft(self._factors[:, 0], norm="forward")
        return leaks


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
