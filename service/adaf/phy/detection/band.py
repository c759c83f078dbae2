"""The part of the spectrum in which the equaliser works, and a frame's blocks on it."""

import numpy as np
from scipy import fft, ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection, phasors
from adaf.phy.numerics.lanes import LANES

_MARGIN = 3  # Bins beside the active ones that are kept.
_CACHED = 1 << 15  # So many samples, or one block, are transformed at a time, and stay in the cache.
_KEPT = 1 << 22  # So many values of a frame's spectra are kept for later passes.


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
