"""The paper's Section III-B for one block, as one compiled call: each user's beams, whitened, and its CFO."""

from typing import NamedTuple

import numpy as np

from adaf.phy.methods.adaf.cost import C_ALONE, NO, YES, Signals, correlate, whitener
from adaf.phy.methods.adaf.newton import Goal, Maximum, climb, coarse, grid_search
from adaf.phy.methods.adaf.statistics import Assessment, Statistics, assess
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, energy
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import LOWER_FACTOR, narrowed, product, write_product

_SUBSPACE_ITERATIONS = 2  # The directions need only hold the strong signals, not be their eigenvectors.
_FIELDS = len(Assessment._fields)


class Users(NamedTuple):
    """What the search needs of each of the K users.

    User k's beam outputs are the rows that entries starts[k] to starts[k+1] of `beams` name. Its V is the
    leading rows of single[k] and double[k], [L, N]; `double` may have no rows, for a rough search. Evidence
    above convincing[k] needs no search on a grid.
    """

    beams: Integer
    starts: Integer
    statistics: Statistics
    single: Complex
    double: Complex
    convincing: Real


@kernel
def solve(outputs: Complex, users: Users, wanted: Integer, goal: Goal) -> tuple[Real, Complex, Complex]:
    """Search the block's beam `outputs` [*, N] for the `wanted` users. Return three arrays, by user.

    The first holds an `Assessment` a row. The others are padded: the matrix [Q, beams] that turns the user's
    beam outputs into W, and C at the maximum.
    """
    ranks, branches, widest, most = users.statistics.ranks, users.statistics.branches, 0, 0
    for k in wanted:
        widest, most = max(widest, users.starts[k + 1] - users.starts[k]), max(most, branches[k])
    table, whiteners = (
        np.empty((len(wanted), _FIELDS)),
        np.empty((len(wanted), most, widest), np.complex128),
    )
    correlations = np.empty((len(wanted), most, max(most, users.single.shape[1])), np.complex128)
    for slot in range(len(wanted)):
        k = wanted[slot]
        beams = _gather(outputs, users.beams[users.starts[k] : users.starts[k + 1]])
        reduction = beams[:0]
        if len(beams) > branches[k]:
            reduction = _strongest_directions(beams, branches[k])
            beams = product(reduction, N, beams, N)
        to_white, white = whitener(beams), np.empty(beams.shape, np.complex128)
        write_product(to_white, N, beams, N, white, LOWER_FACTOR)
        signals = Signals(white, users.single[k, : ranks[k]], users.double[k, : ranks[k]])
        peak, correlation = _maximum(signals, beams, goal, users.convincing[k])
        assessment = assess(users.statistics, k, peak)
        for field in range(_FIELDS):
            table[slot, field] = assessment[field]
        _copy(product(to_white, N, reduction, N) if len(reduction) else to_white, whiteners[slot])
        _copy(correlation, correlations[slot])
    return table, whiteners, correlations


@kernel
def _maximum(signals: Signals, beams: Complex, goal: Goal, convincing: float) -> tuple[Maximum, Complex]:
    """Return the maximum of G, with the energy of `beams` that the pilot explains there, and C."""
    convinced = False
    if convincing < np.inf:
        start, explained = coarse(narrowed(beams, 1.0), signals.single, goal.limit)
        peak, correlation = climb(signals, start, goal, NO)
        convinced = peak.evidence > convincing and abs(peak.cfo) < goal.limit and peak.curvature > 0
    # A strong neighbour can mislead JSFA, and a wide search can hold several peaks.
    if not convinced:
        peak, correlation = grid_search(signals, goal)
        explained = energy(correlate(Signals(beams, signals.single, signals.double), peak.cfo, C_ALONE, YES))
    return Maximum(peak.cfo, peak.evidence, peak.curvature, peak.offset, peak.rival, explained), correlation


@kernel
def _strongest_directions(beams: Complex, keep: int) -> Complex:
    """Return orthonormal rows [keep, Q] for the beams' principal components, by subspace iteration."""
    directions: Complex = np.empty((keep, len(beams)), np.complex128)
    for i in range(keep):
        for q in range(len(beams)):
            directions[i, q] = q == (2 * i + 1) * len(beams) // (2 * keep)
    for _ in range(_SUBSPACE_ITERATIONS):
        rows = product(directions, N, beams, N)
        directions = product(product(whitener(rows), N, rows, N), N, beams, H)
        directions = product(whitener(directions), N, directions, N)
    return directions


@kernel
def _gather(rows: Complex, chosen: Integer) -> Complex:
    """Return the chosen rows in double precision."""
    out = np.empty((len(chosen), rows.shape[1]), np.complex128)
    for i in range(len(chosen)):
        source = np.uint64(chosen[i])
        for n in range(rows.shape[1]):
            out[i, n] = rows[source, n]
    return out


@kernel
def _copy(matrix: Complex, padded: Complex) -> None:
    """Numba's assignment to a slice takes seconds to compile."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            padded[i, j] = matrix[i, j]
