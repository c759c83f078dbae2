"""About the SINR that a code needs: its modulation's capacity, less the block's and the decoder's loss."""

from functools import cache, lru_cache

import numpy as np
from scipy.special import logsumexp, ndtri

from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.numerics.arrays import Real

_SINRS_DB = np.arange(-45.0, 36)
_BLOCK_ERROR_RATE = 0.1
_DECODER_LOSS_DB = 0.6


@cache
def _information(width: int) -> tuple[Real, Real]:
    """Return the mean and variance of what a symbol tells a bitwise decoder, in bits, at `_SINRS_DB`."""
    name = next(name for name, own in BITS_PER_SYMBOL.items() if own == max(width, 2))
    levels, labels, _ = constellation(name)
    noise, weights = np.polynomial.hermite.hermgauss(16)
    # BPSK has one axis, with all of the power.
    gains = np.sqrt(10 ** (_SINRS_DB / 10) * (2 if width == 1 else 1))[:, None, None, None]
    logs = -((gains * (levels[:, None, None] - levels) + noise[:, None]) ** 2)
    alike = (labels.T[:, :, None] == labels.T[:, None])[:, :, None]
    told = sum(1 + (logsumexp(logs, -1, own) - logsumexp(logs, -1)) / np.log(2) for own in alike)
    mean, square = ((told**power @ weights).mean(axis=1) / np.sqrt(np.pi) for power in (1, 2))
    return min(width, 2) * mean, min(width, 2) * np.maximum(square - mean**2, 0)


@lru_cache(maxsize=4096)
def threshold_db(bits: int, blocks: int, symbols: int, width: int) -> float:
    """Return the SINR for a 10% chance that any of `blocks` fails, each of `bits` in so many `symbols`."""
    mean, variance = _information(width)
    # The normal approximation of Polyanskiy, Poor and Verdú.
    carried = mean * symbols + ndtri(_BLOCK_ERROR_RATE / blocks) * np.sqrt(variance * symbols)
    most = min(bits, 0.999 * carried[-1])
    return float(np.interp(most, np.maximum.accumulate(carried), _SINRS_DB)) + _DECODER_LOSS_DB
