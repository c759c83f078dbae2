"""The codes for 1 to 11 bits of UCI: TS 38.212 sections 5.3.3 and 5.4.3, less their placeholders."""

from functools import cache

import numpy as np
from numba import uint64 as u

from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

# Table 5.3.3.3-1. A word is a basis sequence, with its first bit highest.
_BASIS = (
    0xFFFFFFFF, 0xCC95A5D2, 0x5A7089BE, 0x39CC64B6, 0x07C3E38E,
    0x003FF07E, 0x2671B8CE, 0x0DAF22D6, 0x371843BE, 0x62ED85B2, 0xFFFF0F42,
)  # fmt: skip
_NEGLIGIBLE = 20  # In a sum of likelihoods, those whose logarithm lies so far below the largest.


@cache
def codebook(bits: int) -> Real:
    """Return the signs [period, 2^`bits`] of every word, which is sent over and over. Bit 0 counts least."""
    if bits <= 2:
        generator = np.array([[1]] if bits == 1 else [[1, 0, 1], [0, 1, 1]])
    else:
        generator = np.array(_BASIS[:bits])[:, None] >> np.arange(32)[::-1] & 1
    messages = np.arange(1 << bits) >> np.arange(bits)[:, None] & 1
    return np.array(1 - 2 * (generator.T @ messages % 2), np.float32)


@kernel
def encode(signs: Real, message: Integer, count: int) -> Integer:
    word = 0
    for bit in range(len(message)):
        word |= message[bit] << bit
    coded = np.empty(count, np.uint8)
    for i in range(count):
        coded[i] = signs[i, word] < 0 if i < len(signs) else coded[i - len(signs)]
    return coded


@kernel
def decode(signs: Real, llrs: Real, message: Integer) -> float:
    """Fill in the likeliest `message`, and return its probability."""
    words = u(1 << len(message))
    scores = np.zeros(words, np.float32)
    for place in range(len(signs)):
        total = np.float32(0)
        for i in range(place, len(llrs), len(signs)):
            total += llrs[i] * np.float32(0.5)
        for word in range(words):
            scores[word] += signs[u(place), word] * total
    best, odds = 0, 0.0
    for word in range(len(scores)):
        best = word if scores[u(word)] > scores[u(best)] else best
    for word in range(words):
        if scores[word] > scores[u(best)] - _NEGLIGIBLE:
            odds += np.exp(scores[word] - scores[u(best)])
    for bit in range(len(message)):
        message[bit] = best >> bit & 1
    return 1 / odds
