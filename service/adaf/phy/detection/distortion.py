"""What a transmitter adds to its own symbols: its amplifier's compression, its mixer's image, and its
oscillator's phase noise within a block.

All follow from the symbols, so decisions show them, and they can be taken off. None shows at the antennas as
anything but the user.
"""

from functools import cached_property

import numpy as np
from scipy import special

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power

# Compression is a gain that falls with power r as a mix of powers of 1 / (1 + r / _KNEE), which stay bounded.
_KNEE, _ORDERS = 3.0, np.array([1, 2])
# The mean gain of each term on a Gaussian signal is the channel's, and no distortion.
_POWERS, _WEIGHTS = special.roots_genlaguerre(24, 1)
_MEAN_GAINS = (_WEIGHTS @ (1 + _POWERS[:, None] / _KNEE) ** -_ORDERS).astype(np.float32)
_HARMONICS = np.arange(1, 5)
_TERMS = len(_ORDERS) + 1
# Distortion is believed once it explains this many times the noise of one symbol; chance gives _TERMS.
_SIGNIFICANT = 25.0
_MOST = 0.25  # Of a symbol's power.


class Distortion:
    """`added` [K, B, A] is what each transmitter is thought to have added, and `wobbles` its phase's part."""

    def __init__(self, model: CellModel, shape: tuple[int, ...]) -> None:
        self._model, (self.added, self.wobbles) = model, np.zeros((2, *shape), np.complex64)
        self._grams = np.zeros((*shape[:2], _TERMS, _TERMS), np.complex128)
        self._sums = np.zeros((*shape[:2], _TERMS), np.complex128)
        self.found: Mask = np.zeros(shape[0], bool)

    @cached_property
    def _walk(self) -> Complex:
        """A random walk that adds a variance of 1 over the block is a sum of these, with unit weights."""
        size = self._model.cell.num_subcarriers
        shapes = np.cos(np.pi / size * np.outer(_HARMONICS, np.arange(size) + 0.5)) / _HARMONICS[:, None]
        walk: Complex = (1j * np.sqrt(2) / np.pi * shapes).astype(np.complex64)
        return walk

    def refit(
        self, users: Integer, blocks: Integer, sent: Complex, errors: Complex, weights: Real, walks: Real
    ) -> bool:
        """Learn from the `errors` about the `sent` symbols, all [users, blocks, A]. Say if any was found.

        `walks` [users] is the variance that each one's phase gains over a block.
        """
        signals = self._model.time_signal(sent)
        powers = power(signals)
        knees = np.float32(_KNEE) * powers.mean(axis=(1, 2), keepdims=True) + np.float32(1e-30)
        gains = 1 / (1 + powers / knees)
        compressed = [
            signals * (gains**order - mean) for order, mean in zip(_ORDERS.tolist(), _MEAN_GAINS, strict=True)
        ]
        terms = self._model.subcarriers(np.stack([*compressed, signals.conj()], axis=2))
        weighted, index = terms.conj() * weights[:, :, None], np.ix_(users, blocks)
        self._grams[index] = weighted @ terms.swapaxes(2, 3)
        self._sums[index] = (weighted @ (errors - self.wobbles[index])[..., None])[..., 0]
        grams, sums = self._grams[users].sum(axis=1), self._sums[users].sum(axis=1)
        # No transmitter adds more than it sends, which is the unit prior.
        amounts = np.linalg.solve(grams + np.eye(_TERMS), sums[..., None])[..., 0]
        self.found[users] = np.vecdot(amounts, sums).real > _SIGNIFICANT
        amounts = (amounts * self.found[users, None]).astype(np.complex64)
        added = (amounts[:, None, None] @ terms)[:, :, 0]
        if walks.any():
            deviations = np.sqrt(walks, dtype=np.float32)[:, None, None, None]
            terms = self._model.subcarriers(signals[:, :, None] * self._walk) * deviations
            weighted = 2 * terms.conj() * weights[:, :, None]
            grams = (weighted @ terms.swapaxes(2, 3)).real + np.eye(len(_HARMONICS), dtype=np.float32)
            amounts = np.linalg.solve(grams, (weighted @ (errors - added)[..., None]).real)
            self.found[users] |= walks > 0
        self.wobbles[index] = (amounts.swapaxes(2, 3) @ terms)[:, :, 0] if walks.any() else 0
        added += self.wobbles[index]
        # A fit that claims more has fitted its own errors, and they would feed on each other.
        credible = power(added).mean(axis=2, keepdims=True) < _MOST
        self.added[index], self.wobbles[index] = added * credible, self.wobbles[index] * credible
        return bool(self.found[users].any())
