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

_SUREST, _FARTHEST = np.float32(1e5), np.float32(2000)  # Of a gain and a place, so that LLRs fit in an int32.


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
    return np.unpackbits(labels.view(np.uint8)[:, None], axis=1, count=width, bitorder="little").ravel()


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
def scaled(
    axes: Real, precision: Real, width: int, first: int, count: int, steps: Single
) -> tuple[Real, Real]:
    """Return some symbols' places, with the points 1 apart, and what turns their metrics into LLRs · `steps`.

    A symbol that is not finite is erased.
    """
    spacing = float32(2 if width == 1 else np.sqrt(6 / ((1 << width) - 1)))
    places, gains = np.empty((2, count), np.float32), np.empty(count, np.float32)
    last, scale = u(len(axes) - 1), float32(2) * spacing * spacing * steps
    for i in range(u(count)):
        x, y, sure = (
            axes[0, u(first) + i] / spacing,
            axes[last, u(first) + i] / spacing,
            precision[u(first) + i],
        )
        usable = (abs(x) + abs(y) < _FARTHEST) & (sure > float32(0))
        places[0, i], places[1, i] = x if usable else float32(0), y if usable else float32(0)
        gains[i] = min(sure * scale, _SUREST) if usable else float32(0)
    return places, gains


@kernel
def sign_metric(place: Single, points: Single) -> Single:
    """Return the max-log metric of the sign, with so many `points` on each side, at ±0.5, ±1.5 and so on."""
    whole, most = np.trunc(place), points - float32(1)
    whole = whole if whole < most else most
    whole = whole if whole > -most else -most
    return (abs(whole) + float32(1)) * (place - float32(0.5) * whole)  # type: ignore[no-any-return]


@kernel
def mirrored(place: Single, points: Single) -> Single:
    """Return the place whose sign is the axis's next bit, among half as many points: Gray labels mirror."""
    return float32(0.5) * points - abs(place)  # type: ignore[no-any-return]


@kernel
def descrambled_llrs(axes: Real, precision: Real, scrambling: Integer, width: int) -> Real:
    """Return the max-log LLRs of each symbol's bits in turn, positive for 0."""
    places, gains = scaled(axes, precision, width, np.int64(0), len(precision), float32(1))  # type: ignore[arg-type]
    llrs = np.empty((len(precision), width), np.float32)
    for bit in range(width):
        axis, points = u(bit % 2), float32(1 << (width - 1 - bit) // 2)
        for i in range(u(len(precision))):
            llr = sign_metric(places[axis, i], points) * gains[i]
            llrs[i, u(bit)] = -llr if scrambling[i] >> bit & 1 else llr
            places[axis, i] = mirrored(places[axis, i], points)
    return llrs.reshape(-1)
