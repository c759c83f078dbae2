"""Soft decisions on aligned symbols, with error variances that their distance from the points bears out."""

from typing import NamedTuple

import numpy as np

from adaf.phy.detection.alignment import nearest_level
from adaf.phy.detection.misfit import Alphabets, look_up
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, Single
from adaf.phy.numerics.jit import kernel

# A block is lost if its symbols fit no constellation, and have this many times the errors that the
# antennas lead one to expect. Decisions may lower that expectation only to the second share.
_UNEXPECTED, _FLATTERY = 2.0, 0.7
# A block's misfit is known to 1/√count nepers. So many of those are allowed for in calling it lost, and set
# it apart from its user's other blocks.
_ALLOWED, _APART = 1.5, 3.0
_BLATANT = 4.0  # With this many times the expected errors, a block gets no benefit of the doubt.
_UNIFORM = 6  # Random values lie a squared gap over this from the nearest point.
_SAMPLED = 32  # The subcarriers on which a block's expected misfit is worked out.
_NEGLIGIBLE = 12.0  # A level this many nats less likely than the nearest is left out.
_LEAST_VARIANCE = 1e-14


class Soft(NamedTuple):
    """The symbols [K, B, A]: aligned `values` with error `variances`, and posterior `means` and `doubts`."""

    values: Complex
    variances: Real
    means: Complex
    doubts: Real


class Verdicts(NamedTuple):
    """What each block [K, B] has shown.

    `expected` is its error variance as the antennas show it, and its symbols have `scales` times that, or
    are `lost`. The rest sum its data's variances, its doubts, its means' powers, and their squares.
    """

    expected: Real
    scales: Real
    lost: Mask
    error: Real
    doubt: Real
    energy: Real
    squares: Real


@kernel
def weigh(
    aligned: tuple[Complex, Real],
    blocks: Integer,
    data: Mask,
    alphabets: Alphabets,
    soft: Soft,
    verdicts: Verdicts,
) -> None:
    """Take the `aligned` values and variances [K, S, A] of `blocks` [S] into `soft` and `verdicts`."""
    (values, variances), notes = aligned, np.empty((3, len(blocks)))
    for k in range(len(values)):
        levels = alphabets.levels[k, : alphabets.sizes[k]]
        table, summed, sound = (alphabets.log_misfits[k], alphabets.log_variances[k]), 0.0, 1e-30
        for s, b in enumerate(blocks):
            count, expected, misfit, shown = _fit(values[k, s], variances[k, s], data[k, b], levels, table)
            unit, deviation = look_up(shown, *table) if shown else expected, 1 / np.sqrt(max(count, 1.0))
            scale, allowance = look_up(misfit, *table) / unit, np.exp(_ALLOWED * deviation)
            least = look_up(misfit / allowance, *table) / unit
            random = least > _BLATANT and misfit * allowance > (levels[1] - levels[0]) ** 2 / _UNIFORM
            lost = count > 0 and least > _UNEXPECTED and (misfit > alphabets.lost[k] or random)
            notes[0, s], notes[1, s], notes[2, s] = misfit, unit, deviation
            verdicts.expected[k, b], verdicts.scales[k, b], verdicts.lost[k, b] = expected, scale, lost
            if not lost:
                summed, sound = summed + count * scale, sound + count
        for s, b in enumerate(blocks):
            usual = summed / sound
            gap = np.log(notes[0, s] / look_up(usual * notes[1, s], table[1], table[0]) + 1e-30)
            scale = max(verdicts.scales[k, b] if abs(gap) > _APART * notes[2, s] else usual, _FLATTERY)
            own = Soft(soft.values[k, b], soft.variances[k, b], soft.means[k, b], soft.doubts[k, b])
            for a in range(values.shape[2]):
                own.values[a] = values[k, s, a]
                own.variances[a] = max(variances[k, s, a] * np.float32(scale), np.float32(_LEAST_VARIANCE))
            sums = _decide(own, data[k, b], levels, verdicts.lost[k, b])
            verdicts.error[k, b], verdicts.doubt[k, b], verdicts.energy[k, b], verdicts.squares[k, b] = sums
            verdicts.scales[k, b] = scale


@kernel
def _fit(
    values: Complex, variances: Real, data: Mask, levels: Real, table: tuple[Real, Real]
) -> tuple[float, float, float, float]:
    """Return a block's count of data, their error variance, their misfit, and the misfit to expect."""
    size, half_gap = np.float32(len(levels)), np.float32((levels[1] - levels[0]) / 2)
    count = error = total = np.float32(0)
    for a in range(len(values)):
        real = values[a].real - nearest_level(values[a].real, size, half_gap)
        imag = values[a].imag - nearest_level(values[a].imag, size, half_gap)
        weight = np.float32(data[a]) / variances[a]
        count, total = count + np.float32(data[a]), total + weight
        error += weight * (real * real + imag * imag)
    # Faded subcarriers hide more of their errors, so the misfit is held against what they would show.
    shown = sampled = 0.0
    for a in range(0, len(values), (len(values) // _SAMPLED) | 1):
        if data[a]:
            shown += look_up(np.float64(variances[a]), table[1], table[0]) / variances[a]
            sampled += 1 / variances[a]
    weights = np.float64(total) + 1e-30
    return (
        np.float64(count),
        max(np.float64(count), 1.0) / weights,
        error / weights,
        shown / (sampled + 1e-30),
    )


@kernel
def _decide(soft: Soft, data: Mask, levels: Real, lost: bool) -> tuple[Single, ...]:
    """Write one block's posteriors, and 0 where there are no `data`. Return the sums of `Verdicts`."""
    (values, variances, means, doubts), kept = soft, np.float32(not lost)
    size, half_gap = np.float32(len(levels)), np.float32((levels[1] - levels[0]) / 2)
    for a in range(len(values)):
        real, imag, sent = values[a].real, values[a].imag, np.float32(data[a])
        x, y = nearest_level(real, size, half_gap), nearest_level(imag, size, half_gap)
        margin = np.float32(4) * half_gap * (half_gap - max(abs(real - x), abs(imag - y)))
        means[a] = complex(x * sent * kept, y * sent * kept)
        doubts[a] = sent * np.float32(lost | (margin < np.float32(_NEGLIGIBLE) * variances[a]))
    for a in range(0 if lost else len(values)):
        if doubts[a]:
            value, point, variance = (
                np.complex128(values[a]),
                np.complex128(means[a]),
                np.float64(variances[a]),
            )
            in_phase, first = _posterior(value.real, point.real, variance, levels)
            quadrature, second = _posterior(value.imag, point.imag, variance, levels)
            means[a], doubts[a] = complex(in_phase, quadrature), first + second
    error = doubt = energy = squares = np.float32(0)
    for a in range(len(values)):
        error, doubt = error + np.float32(data[a]) * variances[a], doubt + doubts[a]
        own = means[a].real * means[a].real + means[a].imag * means[a].imag
        energy, squares = energy + own, squares + own * own
    return error, doubt, energy, squares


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
