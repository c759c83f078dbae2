"""Kernels that align symbols, and slice them into bits."""

import numpy as np

from adaf.phy.detection.alignment import GAIN, PHASE, TIMING, phasor
from adaf.phy.frame.qam import Constellation
from adaf.phy.numerics.arrays import Complex, Integer, Real, Single
from adaf.phy.numerics.jit import kernel

_NEGLIGIBLE = 12.0  # A level this many nats less likely than the nearest is left out.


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
def pose_factors(poses: Real, frequencies: Real) -> Complex:
    """Return what `poses` [3, K, S] do to subcarriers at `frequencies` [K, A], as [K, S, A]."""
    _, users, blocks = poses.shape
    out = np.empty((users, blocks, frequencies.shape[1]), np.complex64)
    for k in range(users):
        for s in range(blocks):
            phase, timing = np.float32(poses[PHASE, k, s] % (2 * np.pi)), np.float32(poses[TIMING, k, s])
            scale, row, own = np.float32(np.exp(poses[GAIN, k, s])), out[k, s], frequencies[k]
            for a in range(len(row)):
                cosine, sine = phasor(phase - timing * own[a])
                row[a] = complex(scale * cosine, scale * sine)
    return out


@kernel
def decide(
    parts: Real, variances: Real, constellation: Constellation, points: Real, bits: Integer, llrs: Real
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
