"""Between symbols and their bits: TS 38.211 section 5.1.

A symbol's bits travel together as its label, a byte whose lowest bit is the earliest.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba import float32
from numba import uint64 as u

from adaf.phy.frame.qam import BITS_PER_SYMBOL, modulate
from adaf.phy.numerics.arrays import Integer, Real, Single
from adaf.phy.numerics.jit import kernel

_SUREST = np.float32(1e5)  # Sums of LLRs stay finite.


class Received(NamedTuple):
    """Unbiased symbols on their `axes` [2 or 1, D], with the `precision` and `scrambling` label of each."""

    axes: Real
    precision: Real
    scrambling: Integer


def axes_of(symbols: Real, width: int) -> Real:
    """Return the coordinates that carry bits: both, or that along each π/2-BPSK symbol's own diagonal."""
    symbols = np.ascontiguousarray(symbols, np.float32)
    if width > 1:
        return symbols
    along = symbols[1:] + symbols[:1]
    along[0, 1::2] = symbols[1, 1::2] - symbols[0, 1::2]
    along *= np.float32(0.5**0.5)
    return along


def symbols_of(labels: Integer, width: int) -> Real:
    """Return the real and imaginary parts [2, D] of a whole codeword's symbols."""
    symbols = _look_up(labels, _points(width))
    if width == 1:
        symbols[0, 1::2] *= -1
    return symbols


def unpacked(labels: Integer, width: int) -> Integer:
    return np.unpackbits(labels[:, None], axis=1, count=width, bitorder="little").ravel()


@kernel
def packed(bits: Integer, width: int) -> Integer:
    labels = np.zeros(len(bits) // width, np.uint8)
    for i in range(u(len(labels))):
        for bit in range(u(width)):
            labels[i] |= bits[i * u(width) + bit] << bit
    return labels


@cache
def _points(width: int) -> Real:
    """Return each label's point [256, 2]."""
    bits = unpacked(np.arange(256, dtype=np.uint8), width)
    name = next(name for name, own in BITS_PER_SYMBOL.items() if own == max(width, 2))
    return modulate(bits.repeat(2) if width == 1 else bits, name).view(np.float32).reshape(-1, 2)


@kernel
def _look_up(labels: Integer, points: Real) -> Real:
    symbols = np.empty((2, len(labels)), np.float32)
    for i in range(u(len(labels))):
        symbols[0, i], symbols[1, i] = points[labels[i], 0], points[labels[i], 1]
    return symbols


@kernel
def half_spacing(width: int) -> Single:
    """Return half the distance between neighbouring points, at unit mean power."""
    return float32(1 if width == 1 else np.sqrt(1.5 / ((1 << width) - 1)))  # type: ignore[no-any-return]


@kernel
def sign_metric(distance: Single, points: Single) -> Single:
    """Return the max-log metric of a sign, at a `distance` from 0 with `points` at 1, 3, 5 and so on.

    Gray labels mirror: an axis's next bit is the sign of `points` - `distance`, among half as many points.
    """
    beyond = np.floor(distance * float32(0.5))
    beyond = beyond if beyond < points - float32(1) else points - float32(1)
    return (beyond + float32(1)) * (distance - beyond)  # type: ignore[no-any-return]


@kernel
def descrambled_llrs(axes: Real, precision: Real, scrambling: Integer, width: int, used: int) -> Real:
    """Return the max-log LLRs of the first `used` bits of each symbol, positive for 0, and 0 for a NaN."""
    llrs, unit = np.empty((len(precision), used), np.float32), half_spacing(width)
    places = np.empty(len(precision), np.float32)
    for axis in range(len(axes)):
        for i in range(u(len(precision))):
            places[i] = axes[axis, i] / unit
        for bit in range(axis, used, 2):
            points = float32(1 << (width - 1 - bit) // 2)
            for i in range(u(len(precision))):
                size = sign_metric(abs(places[i]), points) * precision[i] * float32(4) * unit * unit
                size = min(size, _SUREST) if size > 0 else float32(0)
                llrs[i, u(bit)] = -size if (places[i] < 0) != scrambling[i] >> bit & 1 else size
                places[i] = points - abs(places[i])
    return llrs.reshape(-1)
