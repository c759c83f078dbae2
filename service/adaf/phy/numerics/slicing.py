"""Kernels that slice symbols of square QAM."""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Integer, Real, Single
from adaf.phy.numerics.jit import kernel

_NEGLIGIBLE = 12.0  # A level this many nats less likely than the nearest is left out.


class Alphabets(NamedTuple):
    """Each user's constellation: its first `sizes` [K] `levels` [K, *] on either axis, and its table.

    The table holds the logs of some error variances, and of the mean squared distance that each gives,
    [K, *]. Above a distance of `lost` [K], decisions mean nothing.
    """

    sizes: Integer
    levels: Real
    log_variances: Real
    log_misfits: Real
    lost: Real


@kernel
def look_up(value: float, given: Real, wanted: Real) -> float:
    """Read a table of logs from the row `given` to the row `wanted`. Beyond its ends the ratio stays."""
    log, low, high = np.log(value + 1e-30), 0, len(given) - 1
    if log <= given[low] or not log < given[high]:
        end = low if log <= given[low] else high
        return float((value + 1e-30) * np.exp(wanted[end] - given[end]))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if given[middle] <= log else (low, middle)
    share = (log - given[low]) / (given[high] - given[low])
    return float(np.exp(wanted[low] + share * (wanted[high] - wanted[low])))


@kernel
def nearest_level(value: Single, count: Single, half_gap: Single) -> Single:
    """Return the nearest of `count` levels that lie 2·half_gap apart, about zero. All are float32."""
    odd = np.float32(2) * np.floor(value * (np.float32(0.5) / half_gap)) + np.float32(1)
    return min(max(odd, np.float32(1) - count), count - np.float32(1)) * half_gap


@kernel
def decay(nats: Single) -> Single:
    """Return exp(-nats) to 1e-5, or 0 if that is negligible, in a form that vectorises."""
    f = np.float32
    x = min(max(nats, f(0)), f(_NEGLIGIBLE)) * f(1 / 16)
    y = f(1 / 6) - x * (f(1 / 24) - x * (f(1 / 120) - x * f(1 / 720)))
    y = f(1) - x * (f(1) - x * (f(1 / 2) - x * y))
    y *= y
    y *= y
    y *= y
    return y * y * f(nats < f(_NEGLIGIBLE))


@kernel
def slice_bits(
    parts: Real,
    variances: Real,
    constellation: tuple[Real, Integer, Integer],
    points: Real,
    bits: Integer,
    llrs: Real,
) -> float:
    """Slice `parts` [S, 2] (I and Q) into `points` [S, 2] and `bits` [S, bits per symbol].

    Fills `llrs` like `bits`, exactly, unless it is empty. Returns the mean squared distance to the points.
    """
    levels, labels, places = constellation
    scale, count, distance = 1 / (levels[1] - levels[0]), len(levels), 0.0
    for s in range(len(parts)):
        for axis in range(2):
            value = np.float64(parts[s, axis])
            place = value * scale + count / 2
            index = int(min(place, count - 1.0)) if place > 0 else 0  # NaN must index nothing odd.
            points[s, axis] = levels[index]
            distance += (value - levels[index]) ** 2
            for bit in range(labels.shape[1]):
                bits[s, places[axis, bit]] = labels[index, bit]
                if len(llrs):
                    zero = one = -np.inf
                    for i in range(count):
                        metric = -((value - levels[i]) ** 2) / variances[s]
                        if labels[i, bit]:
                            one = _log_add(one, metric)
                        else:
                            zero = _log_add(zero, metric)
                    llrs[s, places[axis, bit]] = zero - one
    return distance / len(parts)


@kernel
def _log_add(first: float, second: float) -> float:
    gap, larger = abs(first - second), max(first, second)
    return larger + float(np.log1p(np.exp(np.float32(-gap)))) if gap < _NEGLIGIBLE else larger
