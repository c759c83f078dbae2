"""What a transmitter adds to its own symbols: its amplifier's compression, its mixer's image, and its
oscillator's phase noise within a block.

All follow from the symbols, so decisions show them, and they can be taken off. None shows at the antennas as
anything but the user.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Real, power

# Compression is a gain that falls with power r as a mix of powers of 1 / (1 + r / _KNEE), which stay bounded.
_KNEE, _ORDERS = 3.0, np.array([1, 2])
# The mean gain of each term on a Gaussian signal is the channel's, and no distortion.
_POWERS, _WEIGHTS = special.roots_genlaguerre(24, 1)
_MEAN_GAINS = (_WEIGHTS @ (1 + _POWERS[:, None] / _KNEE) ** -_ORDERS).astype(np.float32)
_HARMONICS = np.arange(1, 5)
TERMS = len(_ORDERS) + 1
# Distortion is believed once it explains this many times the noise of one symbol; chance gives TERMS.
_SIGNIFICANT = 25.0
_MOST = 0.25  # Of a symbol's power.


class Distortion(NamedTuple):
    """What each transmitter is thought to have `added` [K, S, A], and its phase's part in that, `wobbles`.

    `equations` [K, TERMS, TERMS + 1] are the normal equations of the rest, as these blocks have shown them.
    """

    added: Complex
    wobbles: Complex
    equations: Complex


def fit_distortion(
    model: CellModel, sent: Complex, errors: Complex, weights: Real, walks: Real, known: Distortion
) -> Distortion | None:
    """Explain the `errors` about the `sent` symbols, all [K, S, A], if that is significant.

    `walks` [K] is the variance that each user's phase gains over a block. `known` holds an earlier fit's
    wobbles, and the equations of other blocks.
    """
    signals = model.time_signal(sent)
    powers = power(signals)
    knees = np.float32(_KNEE) * powers.mean(axis=(1, 2), keepdims=True) + np.float32(1e-30)
    gains = 1 / (1 + powers / knees)
    compressed = [
        signals * (gains**order - mean) for order, mean in zip(_ORDERS.tolist(), _MEAN_GAINS, strict=True)
    ]
    terms = model.subcarriers(np.stack([*compressed, signals.conj()], axis=2))
    weighted = terms.conj() * weights[:, :, None]
    targets = np.concatenate([terms, (errors - known.wobbles)[:, :, None]], axis=2)
    equations = (weighted @ targets.mT).sum(axis=1, dtype=np.complex128)
    grams, sums = np.split(equations + known.equations, [TERMS], axis=2)
    # No transmitter adds more than it sends, which is the unit prior.
    amounts = np.linalg.solve(grams + np.eye(TERMS), sums)
    found = (amounts.conj().mT @ sums).real > _SIGNIFICANT
    if not (found.any() or walks.any()):
        return None
    added = ((amounts * found).astype(np.complex64).mT[:, None] @ terms)[:, :, 0]
    turned = np.zeros_like(added)
    if walks.any():
        # A random walk that adds a variance of 1 over the block is a sum of these, with unit weights.
        places = np.pi * (np.arange(signals.shape[2]) + 0.5) / signals.shape[2]
        shapes = 1j * np.sqrt(2) / np.pi * np.cos(np.outer(_HARMONICS, places)) / _HARMONICS[:, None]
        terms = model.subcarriers(signals[:, :, None] * shapes.astype(np.complex64))
        terms *= np.sqrt(walks, dtype=np.float32)[:, None, None, None]
        weighted = 2 * terms.conj() * weights[:, :, None]
        grams = (weighted @ terms.mT).real + np.eye(len(_HARMONICS), dtype=np.float32)
        turned = (np.linalg.solve(grams, (weighted @ (errors - added)[..., None]).real).mT @ terms)[:, :, 0]
    added += turned
    # A fit that claims more has fitted its own errors, and they would feed on each other.
    credible = power(added).mean(axis=2, keepdims=True) < _MOST
    return Distortion(added * credible, turned * credible, equations * found)
