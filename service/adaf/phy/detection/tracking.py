"""Follows the phase that a residual CFO adds from block to block."""

import numpy as np

from adaf.phy.detection import symbols as kernels
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import axis_table
from adaf.phy.numerics.arrays import Complex, Real

# One block's phase has this standard deviation for each unit of its CFO's.
_PHASE_PER_CFO = np.pi / np.sqrt(3)


def start_tracks(model: CellModel, cfos: Real, cfo_stds: Real) -> Real:
    """Return tracker states [K, 5] at the training block, whose phase is zero by definition."""
    states = np.zeros((len(cfos), 5))
    states[:, kernels.RATE] = model.block_turn * cfos
    states[:, kernels.RATE_VARIANCE] = (model.block_turn * cfo_stds) ** 2
    states[:, kernels.PHASE_VARIANCE] = (_PHASE_PER_CFO * cfo_stds) ** 2
    return states


def track(model: CellModel, values: Complex, variances: Real, states: Real) -> tuple[Real, Real]:
    """Derotate and calibrate `values` and `variances` [K, B, A] in place, advancing `states`.

    Returns the measured phases and their variances, [K, B].
    """
    levels, _ = axis_table(model.cell.modulation)
    phases, spreads = np.empty((2, *values.shape[:2]))
    for k in range(len(values)):
        kernels.track_phase(values[k], variances[k], levels, states[k], phases[k], spreads[k])
        kernels.calibrate(values[k], variances[k], levels)
    return phases, spreads


def fitted_cfos(
    model: CellModel, cfos: Real, cfo_stds: Real, phases: Real, spreads: Real
) -> tuple[Real, Real]:
    """Fit a line to each user's block `phases` [K, B-1]; return its slope as a CFO, and the deviation.

    The training block counts both as a point and, through `cfos`, as a slope. Phases that leave the
    line (drift, phase noise, wrong decisions) widen the deviation.
    """
    blocks = np.arange(phases.shape[1] + 1)
    offsets = np.pad(phases, ((0, 0), (1, 0))) - model.block_turn * np.outer(cfos, blocks)
    weights = 1 / np.column_stack([(_PHASE_PER_CFO * cfo_stds) ** 2, spreads])
    total = weights.sum(axis=1, keepdims=True)
    times = blocks - (weights @ blocks)[:, None] / total
    offsets -= np.sum(weights * offsets, axis=1, keepdims=True) / total
    known = (model.block_turn * cfo_stds) ** -2
    information = np.sum(weights * times**2, axis=1) + known
    slopes = np.sum(weights * times * offsets, axis=1) / information
    misfit = np.sum(weights * (offsets - slopes[:, None] * times) ** 2, axis=1) + known * slopes**2
    widening = np.maximum(misfit / (phases.shape[1] + np.sqrt(2 * phases.shape[1])), 1)
    return cfos + slopes / model.block_turn, np.sqrt(widening / information) / model.block_turn
