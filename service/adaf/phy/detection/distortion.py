"""What a transmitter adds to its own symbols: its amplifier's compression, and its mixer's image.

Both follow from the symbols, so decisions show them, and they can be taken off. Neither shows at the
antennas as anything but the user.
"""

import numpy as np
from scipy import special

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power

# Compression is a gain that falls with power r as a mix of powers of 1 / (1 + r / _KNEE), which stay bounded.
_KNEE, _ORDERS = 3.0, np.array([1, 2])
_TERMS = len(_ORDERS) + 1
# Distortion is believed once it explains this many times the noise of one symbol; chance gives _TERMS.
_SIGNIFICANT = 25.0


class Distortion:
    """`added` [K, B, A] is what each transmitter is thought to have added."""

    def __init__(self, model: CellModel, shape: tuple[int, ...]) -> None:
        self._model, self.added = model, np.zeros(shape, np.complex64)
        self._grams = np.zeros((*shape[:2], _TERMS, _TERMS), np.complex128)
        self._sums = np.zeros((*shape[:2], _TERMS), np.complex128)
        self.found: Mask = np.zeros(shape[0], bool)
        # The mean gain of each term on a Gaussian signal is the channel's, and no distortion.
        powers, weights = special.roots_genlaguerre(24, 1)
        self._mean_gains = (weights @ (1 + powers[:, None] / _KNEE) ** -_ORDERS).astype(np.float32)

    def refit(self, users: Integer, blocks: Integer, sent: Complex, errors: Complex, weights: Real) -> bool:
        """Learn from the `errors` about the `sent` symbols, all [users, blocks, A]. Say if anything was found."""
        signals = self._model.time_signal(sent)
        powers = power(signals)
        gains = 1 / (
            1 + powers / (np.float32(_KNEE) * powers.mean(axis=(1, 2), keepdims=True) + np.float32(1e-30))
        )
        terms = [
            signals * (gains**order - mean)
            for order, mean in zip(_ORDERS.tolist(), self._mean_gains, strict=True)
        ]
        terms = self._model.subcarriers(np.stack([*terms, signals.conj()], axis=2))
        weighted, index = terms.conj() * weights[:, :, None], np.ix_(users, blocks)
        self._grams[index] = weighted @ terms.swapaxes(2, 3)
        self._sums[index] = (weighted @ errors[..., None])[..., 0]
        grams, sums = self._grams[users].sum(axis=1), self._sums[users].sum(axis=1)
        # No transmitter adds more than it sends, which is the unit prior.
        amounts = np.linalg.solve(grams + np.eye(_TERMS), sums[..., None])[..., 0]
        self.found[users] = np.vecdot(amounts, sums).real > _SIGNIFICANT
        amounts = (amounts * self.found[users, None]).astype(np.complex64)
        self.added[index] = (amounts[:, None, None] @ terms)[:, :, 0]
        return bool(self.found[users].any())
