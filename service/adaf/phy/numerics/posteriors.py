"""Soft decisions on aligned symbols, with error variances that their distance from the points bears out."""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Complex, Mask, Real, Single
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.slicing import Alphabets, decay, look_up, nearest_level

# A block is lost if its symbols fit no constellation, and have this many times the errors that the
# antennas lead one to expect. Decisions may lower that expectation only to the second share.
_UNEXPECTED, _FLATTERY = 2.0, 0.7
# A block's misfit is known to 1/√count nepers. So many of those are allowed for in calling it lost, and set
# it apart from its user's other blocks.
_ALLOWED, _APART = 1.5, 3.0
_BLATANT = 4.0  # With this many times the expected errors, a block gets no benefit of the doubt.
_UNIFORM = 6  # Random values lie a squared gap over this from the nearest point.
_SAMPLED = 32  # The subcarriers on which a block's expected misfit is worked out.
_LEAST_VARIANCE = 1e-14


class Soft(NamedTuple):
    """Symbols [K, S, A]: aligned `values` with error `variances`, and their posteriors."""

    values: Complex
    variances: Real
    means: Complex
    posterior_variances: Real


class Verdicts(NamedTuple):
    """What each block [K, S] has shown.

    `expected` is its error variance as the antennas show it, and its symbols have `scales` times that, or
    are `lost`. The rest are means over its data: of their error variances, of their posterior variances, of
    their posterior means' powers, and of those squared.
    """

    expected: Real
    scales: Real
    lost: Mask
    error: Real
    uncertainty: Real
    energy: Real
    squares: Real


@kernel
def weigh(variances: Real, data: Mask, alphabets: Alphabets, soft: Soft, verdicts: Verdicts) -> None:
    """Fill in `soft` from its values and their predicted `variances`. Blocks marked as lost stay so."""
    values, (users, blocks, size) = soft.values, variances.shape
    notes, scratch = np.empty((3, blocks)), np.empty((5, 2 * size), np.float32)
    for k in range(users):
        levels = alphabets.levels[k, : alphabets.sizes[k]]
        table, summed, sound = (alphabets.log_misfits[k], alphabets.log_variances[k]), 0.0, 1e-30
        for s in range(blocks):
            count, expected, misfit, shown = _fit(values[k, s], variances[k, s], data[k, s], levels, table)
            unit, deviation = look_up(shown, *table) if shown else expected, 1 / np.sqrt(max(count, 1.0))
            scale, allowance = look_up(misfit, *table) / unit, np.exp(_ALLOWED * deviation)
            least = look_up(misfit / allowance, *table) / unit
            random = least > _BLATANT and misfit * allowance > (levels[1] - levels[0]) ** 2 / _UNIFORM
            verdicts.lost[k, s] |= (
                count > 0 and least > _UNEXPECTED and (misfit > alphabets.lost[k] or random)
            )
            notes[0, s], notes[1, s], notes[2, s] = misfit, unit, deviation
            verdicts.expected[k, s], verdicts.scales[k, s] = expected, scale
            if not verdicts.lost[k, s]:
                summed, sound = summed + count * scale, sound + count
        for s in range(blocks):
            usual = summed / sound
            gap = np.log(notes[0, s] / look_up(usual * notes[1, s], table[1], table[0]) + 1e-30)
            scale = max(verdicts.scales[k, s] if abs(gap) > _APART * notes[2, s] else usual, _FLATTERY)
            own = Soft(values[k, s], soft.variances[k, s], soft.means[k, s], soft.posterior_variances[k, s])
            for a in range(size):
                own.variances[a] = max(variances[k, s, a] * np.float32(scale), np.float32(_LEAST_VARIANCE))
            sums, share = _decide(own, data[k, s], levels, verdicts.lost[k, s], scratch), notes[2, s] ** 2
            verdicts.error[k, s], verdicts.uncertainty[k, s] = share * sums[0], share * sums[1]
            verdicts.energy[k, s], verdicts.squares[k, s] = share * sums[2], share * sums[3]
            verdicts.scales[k, s] = scale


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
def _decide(soft: Soft, data: Mask, levels: Real, lost: bool, sums: Real) -> tuple[Single, ...]:
    """Write one block's posteriors, and 0 where there are no `data`. Return the sums for `Verdicts`.

    `sums` [5, 2A] is scratch space, with a place for each symbol's I and its Q.
    """
    (values, variances, means, spreads), parts, f = soft, soft.values.view(np.float32), np.float32
    size, half_gap = f(len(levels)), f((levels[1] - levels[0]) / 2)
    nearest, precisions, totals, firsts, seconds = sums[0], sums[1], sums[2], sums[3], sums[4]
    for a in range(len(values)):
        precisions[2 * a] = precisions[2 * a + 1] = f(1) / variances[a]
    for i in range(len(parts)):
        nearest[i], totals[i], firsts[i], seconds[i] = nearest_level(parts[i], size, half_gap), 1e-30, 0, 0
    for level in levels:
        for i in range(len(parts)):
            # Moments about the nearest level keep their precision.
            step = f(level) - nearest[i]
            weight = decay(step * (step - f(2) * (parts[i] - nearest[i])) * precisions[i])
            totals[i] += weight
            firsts[i] += weight * step
            seconds[i] += weight * step * step
    for i in range(len(parts)):
        shift = firsts[i] / totals[i]
        firsts[i], seconds[i] = nearest[i] + shift, max(seconds[i] / totals[i] - shift * shift, f(0))
    error = spread = energy = squares = f(0)
    for a in range(len(values)):
        sent, kept = f(data[a]), f(data[a] & (not lost))
        real, imag = kept * firsts[2 * a], kept * firsts[2 * a + 1]
        means[a], spreads[a] = complex(real, imag), kept * (seconds[2 * a] + seconds[2 * a + 1]) + sent - kept
        error, spread, own = error + sent * variances[a], spread + spreads[a], real * real + imag * imag
        energy, squares = energy + own, squares + own * own
    return error, spread, energy, squares
