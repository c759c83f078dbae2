"""Tells the blocks in which a user has fallen silent, so that noise is never followed in its place."""

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.equalization.linear import Equalized
from adaf.phy.numerics.arrays import Mask, Real, power
from adaf.phy.tracking.lines import STEP_COST

# A silent user's symbols hold the noise, which is known to this factor, and this share of the others' power.
_MISJUDGED, _LEAKED = 1.2, 0.005
_AUDIBLE = 2.0  # A user that sends has at least this many times that, or all that it should have.
_CLEAR = 1.5  # The promised power is enough, once it is this many times the noise.
_INDEPENDENT = 32  # The noise is not known so well that more symbols of a block would tell more.


def silences(part: Allocation, found: Equalized, gains: Real, before: Mask, floor: float) -> Mask:
    """Mark the blocks [K, S] that hold nothing of users who should have `gains` [K, S], in nepers.

    This is the likeliest history from those silent `before` [K], if a change is as rare as a step.
    Noise above the pilots' `floor` may come from one direction, and never reach the user's symbols.
    """
    weights = part.data / found.variances
    totals = weights.sum(axis=2) + 1e-30
    heard, noise = np.vecdot(weights, power(found.values)) / totals + 1e-30, part.counts / totals
    promised = np.exp(2 * gains)
    quiet = _MISJUDGED * noise + _LEAKED * promised
    loud = np.minimum(_AUDIBLE * quiet, noise * np.minimum(floor / found.noise, 1) + promised)
    # Among alike users the estimates shrink, and their predicted noise is mostly the others' signal.
    loud = np.minimum(loud, np.maximum(promised, _CLEAR * noise))
    if not before.any() and ((heard > loud) | (part.counts == 0)).all():
        return np.zeros(heard.shape, bool)
    # Either's likeliest mean power, over the power that was heard, gives the cost of silence in nats.
    ratios = np.stack([np.minimum(np.minimum(quiet, loud) / heard, 1), np.maximum(loud / heard, 1)])
    costs = np.subtract(*(np.log(ratios) + 1 / ratios)) * np.minimum(part.counts / 2, _INDEPENDENT)
    excess, silent = np.where(before, -STEP_COST, STEP_COST), np.zeros(heard.shape, bool)
    for block in range(heard.shape[1]):
        excess = costs[:, block] = np.clip(excess, -STEP_COST, STEP_COST) + costs[:, block]
    state = excess < 0
    for block in range(heard.shape[1] - 1, -1, -1):
        state = silent[:, block] = np.where(np.abs(costs[:, block]) > STEP_COST, costs[:, block] < 0, state)
    silent &= part.counts > 0
    return silent
