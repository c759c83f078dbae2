"""The maximum of G, Eq. (13): a coarse start, Newton's steps from it, and a grid where that fails.

CFOs are in subcarrier spacings, in which a pilot's main lobe is ±1 wide.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.methods.adaf.cost import (
    NO,
    TINY,
    WITH_DERIVATIVES,
    YES,
    Signals,
    correlate,
    cost_of,
    evidence_at,
)
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.blas import H, N, unit_phasor
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import FULL, write_product

# The coarse estimate holds the phase still over each part of the block, which loses 5% of the energy at ±0.5.
_PARTS, _COARSE_STEPS = 4, 5

_MAX_STEPS, _LONGEST_STEP = 40, 0.25
_LEAST_SHRINKING = 0.6  # Steps that shrink more slowly than this are no better than bisection.
_LEAST_SHARPNESS = 1000.0  # However flat G is, a last step is under √(tolerance / this).
# Single precision errs by 1e-7 in I - C Cᴴ, so up to this G it is good to 0.1%, and to 1e-7 in the CFO.
_SINGLE_HEIGHT = 1e4
# C's Taylor series errs by the step's cube, which G magnifies by its height. Within these bounds on the step
# and on that product, the CFO stays within 5e-5 of the true maximum.
_SERIES_STEP, _SERIES_ERROR = 0.02, 0.003
_THIRD_ORDER = 0.3 * np.pi**2  # C''' is close to -2 · this · C'.

_GRID_STEP = 0.2
_CANDIDATE = 0.4  # Peaks are climbed that reach this share of the way from the grid's lowest to its highest.
_CANDIDATE_TOLERANCE = 0.01


class Goal(NamedTuple):
    """Search ±`limit`, until a step, over the peak's width, has a square under `tolerance`."""

    limit: float
    tolerance: float


class Maximum(NamedTuple):
    """A peak of G: the evidence there, its `curvature`, and the `offset` to the evidence's own maximum.

    `rival` is the evidence at the best other peak, and `energy` what the pilot explains; 0 until measured.
    """

    cfo: float
    evidence: float
    curvature: float
    offset: float
    rival: float
    energy: float


@kernel
def coarse(beams: Complex, basis: Complex, limit: float) -> tuple[float, float]:
    """Return JSFA's estimate, the paper's start for Eq. (15), and the energy that the pilot explains there.

    Correlating by parts makes that energy a short trigonometric polynomial, for the price of one product.
    """
    size = beams.shape[1]
    parts = np.empty((_PARTS * len(basis), len(beams)), np.complex64)
    for part in range(_PARTS):
        start, end = part * size // _PARTS, (part + 1) * size // _PARTS
        out = parts[part * len(basis) : (part + 1) * len(basis)]
        write_product(basis[:, start:end], N, beams[:, start:end], H, out, FULL)
    flat, lags = parts.reshape(parts.size), np.empty(_PARTS, np.complex128)
    for lag in range(_PARTS):
        later, total = flat[lag * len(flat) // _PARTS :], 0j
        for i in range(len(later)):
            total += flat[i] * np.conj(later[i])
        lags[lag] = total
    cfo = energy = 0.0
    for _ in range(_COARSE_STEPS):
        energy, slope, steepest = 0.0, 0.0, TINY
        for lag in range(_PARTS):
            rate = 2 * np.pi * lag / _PARTS
            total = lags[lag] * unit_phasor(-rate * cfo)
            energy += (2 if lag else 1) * total.real
            slope += rate * total.imag
            steepest += rate * rate * np.sqrt(total.real**2 + total.imag**2)
        # No curvature exceeds `steepest`, so this step never overshoots.
        cfo = min(max(cfo + slope / steepest, -limit), limit)
    return cfo, energy


@kernel
def climb(signals: Signals, cfo: float, goal: Goal, on_evidence: bool) -> tuple[Maximum, Complex]:
    """Repeat Newton's step, Eq. (19), to the nearest maximum of G or of the evidence; return it, and C there.

    The steps are taken on 1/G, which is close to a parabola however narrow the peak of G is.
    """
    correlations, rank = correlate(signals, cfo, WITH_DERIVATIVES, NO), len(signals.single)
    size, low, high, step = len(correlations) // 3, -np.inf, np.inf, 0.0
    precise, extrapolated, stale = len(signals.double) == 0, False, False
    for _ in range(_MAX_STEPS):
        if stale:
            correlations, extrapolated = correlate(signals, cfo, WITH_DERIVATIVES, precise), False
        cost = cost_of(signals, correlations)
        too_high = not precise and not cost.height < _SINGLE_HEIGHT
        if too_high or (extrapolated and not cost.height * abs(step * step * step) < _SERIES_ERROR):
            precise, stale = precise or too_high, True
            continue
        if not cost.height > 0:
            break
        height, slope, bend = cost.height, cost.slope, cost.bend
        if on_evidence:
            # The same steps, on the geometric mean of what G sums.
            height, slope = 1.0, cost.evidence_slope / rank
            bend = slope * slope - cost.evidence_curvature / rank
        if slope > 0:
            low = cfo
        else:
            high = cfo
        divisor = 2 * slope * slope - height * bend
        wanted = slope * height / divisor if divisor > 0 else slope / (abs(slope) + TINY)
        target = min(max(cfo + min(max(wanted, -_LONGEST_STEP), _LONGEST_STEP), -goal.limit), goal.limit)
        converging = low < target < high and abs(target - cfo) < _LEAST_SHRINKING * abs(step)
        if target != cfo and high - low < np.inf and not converging:
            target = (low + high) / 2
        step, cfo = target - cfo, target
        _extrapolate(correlations, step)
        sharpness = (divisor + slope * slope) / (height * height) + _LEAST_SHARPNESS
        if not step * step * sharpness > goal.tolerance and (divisor > 0 or step == 0):
            break
        # After one short step, the series serves in place of the product.
        stale, extrapolated = on_evidence or extrapolated or abs(step) > _SERIES_STEP, True
    offset = cost.evidence_slope / cost.evidence_curvature - step
    return Maximum(cfo, cost.evidence, cost.evidence_curvature, offset, 0.0, 0.0), correlations[:size]


@kernel
def _extrapolate(correlations: Complex, step: float) -> None:
    """Move C and C' along their Taylor series, as Eq. (15) moves E."""
    size = len(correlations) // 3
    for i in range(size):
        for j in range(correlations.shape[1]):
            first, second = correlations[size + i, j], correlations[2 * size + i, j]
            correlations[i, j] += step * (first + step / 2 * second)
            correlations[size + i, j] += step * (second - step * _THIRD_ORDER * first)


@kernel
def grid_search(signals: Signals, goal: Goal) -> tuple[Maximum, Complex]:
    """Find the best peak of the evidence on a grid, and climb G from there; return its maximum, and C."""
    points = max(3, int(np.ceil(2 * goal.limit / _GRID_STEP)))
    step, levels, top, bottom = 2 * goal.limit / points, np.empty(points), -np.inf, np.inf
    for i in range(points):
        levels[i] = evidence_at(signals, (i + 0.5) * step - goal.limit)
        top, bottom = max(top, levels[i]), min(bottom, levels[i])
    rough, least = Goal(goal.limit, _CANDIDATE_TOLERANCE), bottom + _CANDIDATE * (top - bottom)
    cfo, evidence, rival = 0.0, -1.0, 0.0
    for i in range(points):
        if levels[i] < max(levels[max(i - 1, 0)], levels[min(i + 1, points - 1)], least):
            continue
        peak = climb(signals, (i + 0.5) * step - goal.limit, rough, YES)[0]
        if abs(peak.cfo - cfo) > 2 * _GRID_STEP:
            rival = max(rival, min(peak.evidence, evidence))
        if peak.evidence > evidence:
            cfo, evidence = peak.cfo, peak.evidence
    peak, correlation = climb(signals, cfo, goal, NO)
    if not peak.curvature > 0 or not abs(peak.cfo - cfo) < _GRID_STEP:
        # G has no peak here, as when a pilot trades CFO for delay; the evidence does.
        peak, correlation = climb(signals, cfo, rough, YES)
    return Maximum(peak.cfo, evidence, peak.curvature, peak.offset, rival, 0.0), correlation
