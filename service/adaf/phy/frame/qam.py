"""Square QAM as in 3GPP TS 38.211 section 5.1, at unit mean power."""

from functools import cache

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Real

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@cache
def axis_table(modulation: str) -> tuple[Real, Integer]:
    """Return one axis's ascending levels [P] and the bits [P, log2 P] that each carries."""
    width = BITS_PER_SYMBOL[modulation] // 2
    labels = ((np.arange(2**width)[:, None] >> np.arange(width)) & 1).astype(np.uint8)
    levels = _amplitudes(labels)
    order = np.argsort(levels)
    return levels[order], labels[order]


def modulate(bits: Integer, modulation: str) -> Complex:
    """Map bits [..., S × bits per symbol] to symbols [..., S]. Even bits go to I, odd bits to Q."""
    width = BITS_PER_SYMBOL[modulation]
    grouped = bits.reshape(*bits.shape[:-1], bits.shape[-1] // width, width)
    symbols: Complex = _amplitudes(grouped[..., 0::2]) + 1j * _amplitudes(grouped[..., 1::2])
    return symbols.astype(np.complex64)


def _amplitudes(bits: Integer) -> Real:
    width = bits.shape[-1]
    signs = 1.0 - 2.0 * bits
    magnitude = np.ones(bits.shape[:-1])
    for depth in range(1, width):
        magnitude = 2**depth - signs[..., width - depth] * magnitude
    amplitudes: Real = signs[..., 0] * magnitude / np.sqrt(2 * (4**width - 1) / 3)
    return amplitudes
