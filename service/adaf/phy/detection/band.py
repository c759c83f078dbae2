"""The part of the spectrum in which the equaliser works."""

import numpy as np
from scipy import fft, ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real, Selection

_MARGIN = 3  # Bins beside the active ones that are kept.


class Band:
    """The FFT bins [n] that the users reach, once the CFO that they have in common is taken off."""

    def __init__(self, model: CellModel, cfos: Real) -> None:
        self.model, self.size = model, model.cell.num_subcarriers
        self.common_cfo = float(cfos.max() + cfos.min()) / 2
        active = np.zeros(self.size, bool)
        active[model.cell.bins] = True
        reach = _MARGIN + round(float(cfos.max()) - self.common_cfo)
        self.bins = np.flatnonzero(ndimage.maximum_filter1d(active, 2 * reach + 1, mode="wrap"))
        self._selection = Selection(self.bins, self.size)
        self._roots = np.exp(-2j * np.pi * np.arange(self.size) / self.size).astype(np.complex64)
        self.tap_responses = self.responses(model.delays)

    def responses(self, delays: Integer) -> Complex:
        """Return each delay's response on the bins, [n, delays]."""
        responses: Complex = self._roots[np.outer(self.bins, delays) % self.size]
        return responses

    def spectra(self, blocks: Complex) -> Complex:
        """Turn blocks [S, N, M] into spectra [n, S, M]."""
        rotation = self.model.centred_rotation(np.array(-self.common_cfo)).astype(np.complex64)
        spectra = fft.fft(blocks * rotation[:, None], axis=1, norm="ortho", overwrite_x=True)
        return self._selection.take(spectra.transpose(1, 0, 2), first=True)

    def gather(self, spectra: Array) -> Array:
        """Turn the users' whole spectra [K, S, N] into [n, S, K]."""
        return self._selection.take(spectra.T, first=True)

    def scatter(self, values: Array) -> Array:
        """The adjoint of `gather`."""
        return self._selection.put(values.T)
