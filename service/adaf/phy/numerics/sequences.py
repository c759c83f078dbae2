"""A search for the likeliest sequences of QAM symbols, which keeps only the best few."""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.slicing import nearest_level
from adaf.phy.numerics.survivors import vacancy

_SURVIVORS = 24
_HOPELESS = 14.0  # In nats behind the best sequence.


@kernel
def best_sequences(
    covariance: Complex, factors: Complex, shapes: Real, values: Complex, variances: Real
) -> None:
    """Turn LMMSE estimates `values` [S, n] into posterior means, and write their variances to `variances`.

    Symbol i is factors[s, i] times a point of shapes[i]: so many levels, with that half gap. The errors'
    `covariance` [n, n] is overwritten.
    """
    size = len(covariance)
    # Row i of `pulls` is how the others' estimates move with the error of the ith symbol to be decided.
    order, pulls, spreads = np.empty(size, np.int64), np.zeros((size, size), np.complex128), np.empty(size)
    free = np.ones(size, np.bool_)
    for step in range(size):
        best, lowest = 0, np.inf
        for i in range(size):
            if free[i] and covariance[i, i].real < lowest * shapes[i, 1] ** 2:
                best, lowest = i, covariance[i, i].real / shapes[i, 1] ** 2
        order[step], spreads[step], free[best] = best, max(covariance[best, best].real, 1e-30), False
        for j in range(size):
            pulls[step, j] = covariance[best, j] / spreads[step] * free[j]
        pulls[step, best] = 1
        for i in range(size):
            scale = covariance[i, best] * free[i]
            for j in range(size):
                covariance[i, j] -= scale * pulls[step, j]

    now, then = np.empty((_SURVIVORS, size), np.complex128), np.empty((_SURVIVORS, size), np.complex128)
    costs, child_costs = np.empty(_SURVIVORS), np.empty(_SURVIVORS)
    parents, errors = np.empty(_SURVIVORS, np.int64), np.empty(_SURVIVORS, np.complex128)
    for s in range(len(values)):
        alive, costs[0] = 1, 0.0
        for j in range(size):
            now[0, j] = values[s, j]
        for step in range(size):
            i, born, lowest = order[step], 0, np.inf
            count, half_gap, factor = shapes[i, 0], shapes[i, 1], factors[s, i]
            for h in range(alive):
                value = now[h, i] / factor
                x = nearest_level(np.float32(value.real), count, half_gap)
                y = nearest_level(np.float32(value.imag), count, half_gap)
                for option in range(9):
                    point = complex(
                        x + 2 * half_gap * ((option // 3 + 1) % 3 - 1),
                        y + 2 * half_gap * ((option + 1) % 3 - 1),
                    )
                    error = point * factor - now[h, i]
                    # The estimate has assumed a Gaussian prior, which is taken out again.
                    cost = (
                        costs[h]
                        + (error.real**2 + error.imag**2) / spreads[step]
                        - point.real**2
                        - point.imag**2
                    )
                    if cost > lowest + _HOPELESS or max(abs(point.real), abs(point.imag)) > count * half_gap:
                        continue
                    lowest, slot = min(lowest, cost), vacancy(child_costs, born, cost)
                    if slot < 0:
                        continue
                    born, child_costs[slot], parents[slot], errors[slot] = max(born, slot + 1), cost, h, error
            alive = 0
            for h in range(born):
                if not child_costs[h] > lowest + _HOPELESS:
                    for j in range(size):
                        then[alive, j] = now[parents[h], j] + errors[h] * pulls[step, j]
                    costs[alive], alive = child_costs[h] - lowest, alive + 1
            now, then = then, now
        for j in range(size):
            total, mean, square = 1e-300, 0j, 0.0
            for h in range(alive):
                weight = np.exp(-costs[h])
                total, mean = total + weight, mean + weight * now[h, j]
                square += weight * (now[h, j].real ** 2 + now[h, j].imag ** 2)
            values[s, j], variances[s, j] = mean / total, max(square / total - abs(mean / total) ** 2, 0.0)
