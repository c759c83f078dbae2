"""Transform precoding (DFT-s-OFDM): a DFT over the data subcarriers of each block."""

import numpy as np
from scipy import fft

from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real


class Precoding:
    """The `users` [K] that precode their `data` [K, B, A]. Symbols are [K, S, A], in `blocks` [S]."""

    def __init__(self, users: Mask, data: Mask) -> None:
        self._data, self._users = data, np.flatnonzero(users).tolist()

    def places(self, blocks: Integer) -> list[tuple[int, int, Mask]]:
        """Return the user, the place in `blocks` and the data subcarriers of each precoded block."""
        every = ((k, s, self._data[k, block]) for k in self._users for s, block in enumerate(blocks))
        return [place for place in every if place[2].any()]

    def spread(self, blocks: Integer, symbols: Complex) -> None:
        """Precode `symbols` in place."""
        for k, s, data in self.places(blocks):
            symbols[k, s, data] = fft.fft(symbols[k, s, data], norm="ortho")

    def despread(self, blocks: Integer, values: Complex, variances: Real) -> tuple[Complex, Real]:
        """Undo the precoding, with the MMSE weights that keep a faded subcarrier from spoiling all."""
        if self._users:
            values, variances = values.copy(), variances.copy()
        for k, s, data in self.places(blocks):
            weights = 1 / (1 + variances[k, s, data])
            gain = weights.mean()
            values[k, s, data] = fft.ifft(weights * values[k, s, data], norm="ortho") / gain
            variances[k, s, data] = (weights * variances[k, s, data]).mean() / gain
        return values, variances
