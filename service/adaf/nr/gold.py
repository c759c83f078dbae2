"""The Gold sequence of TS 38.211 section 5.2.1, made 64 bits at a time."""

import numpy as np
from numba import uint64 as u

from adaf.phy.frame.pilots import gold_sequence
from adaf.phy.numerics.arrays import Integer
from adaf.phy.numerics.jit import kernel

_DEGREE = 31


def _first_words(seed: int) -> Integer:
    return np.packbits(gold_sequence(64 * _DEGREE, seed), bitorder="little").view(np.uint64)


# Both registers are linear, so their first words after the 1,600 skipped bits are sums of these.
_FIRST = _first_words(0)
_SECOND = np.array([_first_words(1 << bit) ^ _FIRST for bit in range(_DEGREE)])


@kernel
def gold_words(seed: int, count: int) -> Integer:
    """Return at least `count` words of the sequence with c_init = `seed`. Bit 0 of word 0 is c(0)."""
    size = max(count, _DEGREE)
    one, two = np.empty(size, np.uint64), np.zeros(size, np.uint64)
    for bit in range(_DEGREE):
        chosen = u(-(seed >> bit & 1))
        for i in range(_DEGREE):
            two[i] ^= _SECOND[bit, i] & chosen
    for i in range(_DEGREE):
        one[i] = _FIRST[i]
    # A recurrence still holds with its lags doubled, and so with lags of whole words.
    for i in range(u(size - _DEGREE)):
        one[i + u(_DEGREE)] = one[i] ^ one[i + u(3)]
        two[i + u(_DEGREE)] = two[i] ^ two[i + u(1)] ^ two[i + u(2)] ^ two[i + u(3)]
    for i in range(u(size)):
        two[i] ^= one[i]
    return two


@kernel
def gold_fields(seed: int, width: int, count: int) -> Integer:
    """Return the sequence in `count` bytes of `width` bits each, the earliest bit lowest."""
    groups = (count + 7) // 8
    words, fields = gold_words(seed, groups * width // 8 + 2), np.empty(groups, np.uint64)
    step = u(width)
    four = (u(1) << u(4) * step) - u(1)
    two = ((u(1) << u(2) * step) - u(1)) * u(0x0000000100000001)
    one = ((u(1) << step) - u(1)) * u(0x0001000100010001)
    for group in range(u(groups)):
        at, shift = group * step >> u(3), (group * step & u(7)) << u(3)
        fields[group] = words[at] >> shift | words[at + u(1)] << u(1) << u(63) - shift
    # Eight fields spread over a word's bytes by halves.
    for group in range(u(groups)):
        x = fields[group]
        x = x & four | (x >> u(4) * step & four) << u(32)
        x = x & two | (x >> u(2) * step & two) << u(16)
        fields[group] = x & one | (x >> step & one) << u(8)
    return fields.view(np.uint8)[:count]
