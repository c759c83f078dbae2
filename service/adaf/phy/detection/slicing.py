"""Kernels on aligned symbols: their distance from the constellation, their posteriors, and their bits."""

import numpy as np

from adaf.phy.detection.alignment import GAIN, PHASE, TIMING, nearest_level, phasor
from adaf.phy.frame.qam import Constellation
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real
from adaf.phy.numerics.jit import kernel

_NEGLIGIBLE = 12.0  # A level this many nats less likely than the nearest is left out.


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
def misfits(values: Complex, weights: Real, levels: Real) -> Real:
    """Return each row's mean squared distance to the constellation under `weights` [S, A], as [S]."""
    count, half_gap = np.float32(len(levels)), np.float32((levels[1] - levels[0]) / 2)
    out = np.empty(len(values))
    for s in range(len(values)):
        error = total = np.float32(0)
        for a in range(values.shape[1]):
            real, imag = values[s, a].real, values[s, a].imag
            real = real - nearest_level(real, count, half_gap)
            imag = imag - nearest_level(imag, count, half_gap)
            error, total = error + weights[s, a] * (real * real + imag * imag), total + weights[s, a]
        out[s] = error / max(float(total), 1e-30)
    return out


@kernel
def _posterior(value: float, nearest: float, variance: float, levels: Real) -> tuple[float, float]:
    """Return the mean and the variance of one axis's level; `variance` is that of the complex error."""
    total = first = second = 0.0
    for level in levels:
        excess = ((value - level) ** 2 - (value - nearest) ** 2) / variance
        if excess < _NEGLIGIBLE:
            weight = np.exp(np.float32(-max(excess, 0.0)))
            total, first, second = total + weight, first + weight * level, second + weight * level * level
    return first / total, max(second / total - (first / total) ** 2, 0.0)


@kernel
def posteriors(
    values: Complex, variances: Real, data: Mask, levels: Real, means: Complex, doubts: Real
) -> None:
    """Write the symbols' posterior means and variances, all [S, A], and 0 where there are no `data`."""
    count, half_gap = np.float32(len(levels)), np.float32((levels[1] - levels[0]) / 2)
    for s in range(len(values)):
        for a in range(values.shape[1]):
            real, imag = values[s, a].real, values[s, a].imag
            x, y = nearest_level(real, count, half_gap), nearest_level(imag, count, half_gap)
            margin = np.float32(4) * half_gap * (half_gap - max(abs(real - x), abs(imag - y)))
            means[s, a] = complex(x * np.float32(data[s, a]), y * np.float32(data[s, a]))
            doubts[s, a] = np.float32(data[s, a] & (margin < np.float32(_NEGLIGIBLE) * variances[s, a]))
        for a in range(values.shape[1]):
            if doubts[s, a]:
                value, point, variance = values[s, a], means[s, a], np.float64(variances[s, a])
                real, real_doubt = _posterior(
                    np.float64(value.real), np.float64(point.real), variance, levels
                )
                imag, imag_doubt = _posterior(
                    np.float64(value.imag), np.float64(point.imag), variance, levels
                )
                means[s, a], doubts[s, a] = complex(real, imag), real_doubt + imag_doubt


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
