"""Decides the symbols of users who are nearly alike, by a search that keeps the best few sequences.

A linear equaliser leaves such users a large error along one mixture of them. Few points of the constellations
lie along it, so at a high SNR the likeliest combination is nearly always right. CFOs couple neighbouring
subcarriers, so a window of them is searched at once, surest symbol first.
"""

import numpy as np
from scipy import ndimage

from adaf.phy.detection.alignment import nearest_level
from adaf.phy.detection.channel import Residual
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import Equalizer, Prior
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.survivors import vacancy

_UNKNOWNS = 48  # In one window.
_MARGIN = 3  # Subcarriers on each side of it, whose symbols are left free but not decided.
_SURVIVORS = 24
_HOPELESS = 14.0  # In nats behind the best sequence.
_DOUBTFUL = 0.1  # The linear equaliser's error variance, in squared half gaps, from which a search pays.


def search_trees(decisions: Decisions, linear: Equalizer, blocks: Integer, residual: Residual) -> Prior:
    """Return the symbols' posteriors as a prior, given the `residual` of the present decisions.

    The `linear` equaliser's prior must be the same in all `blocks`.
    """
    shapes = np.column_stack([decisions.alphabets.sizes, np.sqrt(decisions.gaps)]).astype(np.float32)
    channel, sent, factors = linear.channel, residual.symbols, decisions.poses.factors(blocks)
    matched = channel.adjoint(residual.left)
    spreads, means = linear.prior.variances[:, 0], sent.copy()
    variances = decisions.doubts[:, blocks] * spreads[:, None]
    order = np.argsort(np.fft.fftfreq(channel.band.size)[channel.band.model.cell.bins])
    errors = linear.errors[:, 0] * (spreads > 0) / (spreads * shapes[:, 1:] ** 2 + 1e-30)
    runs = ndimage.find_objects(ndimage.label(errors.max(axis=0)[order] > _DOUBTFUL)[0])
    width = max(_UNKNOWNS // len(sent), 2)
    for (run,) in runs:
        for first in range(run.start, run.stop, width):
            inner = order[first : min(first + width, run.stop)]
            outer = order[max(first - _MARGIN, 0) : min(first + width, run.stop) + _MARGIN]
            users, places = np.nonzero(spreads[:, outer])
            unknown, columns = users * len(outer) + places, outer[places]
            damping = linear.damping / spreads[users, columns].astype(np.float64)
            covariance = np.linalg.inv(
                channel.symbol_gram(outer)[np.ix_(unknown, unknown)] + np.diag(damping)
            )
            guess = sent[users, :, columns].T
            centres = guess + (matched[users, :, columns].T - damping * guess) @ covariance
            kept = np.isin(columns, inner)
            users, columns = users[kept], columns[kept]
            found, doubts = np.ascontiguousarray(centres[:, kept]), np.empty((len(blocks), len(users)))
            own = np.ascontiguousarray(factors[users, :, columns].T)
            among: Array = linear.damping * covariance[np.ix_(kept, kept)]
            _search(among, own, shapes[users], found, doubts)
            means[users, :, columns], variances[users, :, columns] = found.T, doubts.T
    return Prior(means, variances, decisions.occupied[:, blocks])


@kernel
def _search(covariance: Complex, factors: Complex, shapes: Real, values: Complex, doubts: Real) -> None:
    """Turn LMMSE estimates `values` [S, n] into posterior means, and write their variances to `doubts`.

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
            values[s, j], doubts[s, j] = mean / total, max(square / total - abs(mean / total) ** 2, 0.0)
