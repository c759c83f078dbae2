"""Two passes over a frame that scale it, and measure what would show a fault in it."""

import numpy as np

from adaf.phy.numerics.arrays import Real
from adaf.phy.numerics.jit import kernel


@kernel
def survey(values: Real, scaled: Real, powers: Real) -> tuple[float, float, float, float, float, float]:
    """Write `values` [T, 2M] (I and Q in turn) to `scaled` at unit power, and fill `powers` [M].

    Returns the mean power; the power in the antennas' means over it; the largest such ratio of one
    antenna; the most values that sit at one peak level; and the weakest and strongest of `powers`.
    """
    rows, columns = values.shape
    work = np.zeros((4, columns), np.float32)
    sums, squares, peaks, hits = work[0], work[1], work[2], work[3]
    for row in range(rows):
        line = values[row]
        for column in range(columns):
            value = line[column]
            size = abs(value)
            sums[column] += value
            squares[column] += value * value
            peaks[column] = size if size > peaks[column] else peaks[column]

    energy, top = 0.0, np.float32(0)
    for column in range(columns):
        energy += squares[column]
        top = peaks[column] if peaks[column] > top else top
    power = 2 * energy / (rows * columns)
    gain = np.float32(1 / np.sqrt(power))
    for row in range(rows):
        line, out = values[row], scaled[row]
        for column in range(columns):
            out[column] = line[column] * gain
            hits[column] += np.float32(1) if abs(line[column]) == peaks[column] else np.float32(0)

    offset, worst, at_top, at_peak, weakest, strongest = 0.0, 0.0, 0.0, 0.0, np.inf, 0.0
    for column in range(columns):
        at_top += hits[column] if peaks[column] == top else 0.0
        at_peak = hits[column] if hits[column] > at_peak else at_peak
    for antenna in range(columns // 2):
        i, q = 2 * antenna, 2 * antenna + 1
        own = (np.float64(squares[i]) + squares[q]) / rows
        steady = (np.float64(sums[i]) ** 2 + np.float64(sums[q]) ** 2) / rows**2
        powers[antenna] = own / power
        offset += steady
        worst = steady / own if steady > worst * own else worst
        weakest = own if own < weakest else weakest
        strongest = own if own > strongest else strongest
    at_peak = at_top if at_top > at_peak else at_peak
    return power, 2 * offset / (columns * power), worst, at_peak, weakest / power, strongest / power


@kernel(nogil=False)
def survey_briefly(
    values: Real, scaled: Real, powers: Real
) -> tuple[float, float, float, float, float, float]:
    """The same for a small block, where winning the GIL back would take longer than the work."""
    return survey(values, scaled, powers)
