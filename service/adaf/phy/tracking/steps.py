"""How likely a step of phase is at each block, given what else befell it, and the doubt that steps leave."""

import numpy as np
from scipy import ndimage

from adaf.phy.numerics.arrays import Mask, Real, any_along
from adaf.phy.tracking.alignment import FROM_DATA
from adaf.phy.tracking.lines import STEP_COST, Lines

# The cost in nats of a step of phase: where the gain steps or a block is noisier, about a block that is lost
# or hits all users, and where nothing else fits.
_POSSIBLE, IN_TROUBLE, _FOR_SURE = 4.5, 0.7, -7.5
_SHARED = 0.3  # A step that more than this share of the users take at once is likely the receiver's.
_STRONG = STEP_COST  # Evidence of a step that outweighs its rarity.
# Chances of another turn: one that is any sign of a step, and one that is worth a warning.
_ANY_SIGN, DOUBTFUL = 0.01, 0.1
ANY_TURN = 0.75  # The chance of being wrong when all four turns are alike.


def step_costs(disturbed: Mask, variances: Real, timing_steps: Real, gain_steps: Real) -> Real:
    """Return the cost [K, B] of a step into each block. The phases have `variances` [K, B, 2]."""
    costs = np.where(gain_steps != 0, _POSSIBLE, STEP_COST)
    if not disturbed.any():
        return costs
    sound = any_along(np.isfinite(variances), 2) & ~disturbed
    explained = ndimage.maximum_filter1d((timing_steps != 0) | (gain_steps != 0), 3, axis=1)
    lost = disturbed & np.isinf(variances[..., FROM_DATA])
    common = disturbed.all(axis=0) & (len(costs) > 1)
    costs[_until(sound, disturbed)] = _POSSIBLE
    costs[_until(sound, lost | common)] = IN_TROUBLE
    # What hits all users inside a block, and leaves no other trace, can only be a step of phase.
    hit = (lost.all(axis=0) | (common & lost.any(axis=0))) & ~explained
    costs[_until(sound, hit) & ~hit] = _FOR_SURE
    return costs


def shared_doubts(lines: Lines) -> Real:
    """A step that leaves several users in doubt is the receiver's, for all who show any sign of it."""
    doubtful = lines.doubts > DOUBTFUL
    if not doubtful.any():
        return lines.doubts
    stepped = (lines.doubts > 1 / 2) & (np.cumsum(lines.steps != 0, axis=1) > 0)
    several = (doubtful.mean(axis=0) > _SHARED) & (doubtful.sum(axis=0) > 1)
    common = (stepped.mean(axis=0) > _SHARED) | several
    return np.where(common & (lines.doubts > _ANY_SIGN), ANY_TURN, lines.doubts)


def torn_blocks(evidence: Real, lost: Mask) -> Mask:
    """Mark the blocks that half the users have `lost` [K, B], beside strong `evidence` [K, B, *] of a step.

    A step inside a block shows on both sides of it. It counts once if no user measures that block.
    """
    strong = evidence.max(axis=(0, 2)) > _STRONG
    torn: Mask = (2 * lost.sum(axis=0) >= len(lost)) & (strong | np.append(strong[1:], False))
    return torn


def carried(evidence: Real, measured: Mask) -> Real:
    """Add to each block's `evidence` [K, B, *] of steps that of the blocks not `measured` just before it."""
    evidence = evidence.copy()
    for block in np.flatnonzero(~measured[:, :-1].all(axis=0)).tolist():
        skipped = ~measured[:, block]
        evidence[skipped, block + 1] = np.maximum(evidence[skipped, block], evidence[skipped, block + 1])
    return evidence


def _until(sound: Mask, marks: Mask) -> Mask:
    """Extend `marks` [K, B] to the first `sound` block after each."""
    counts = np.cumsum(marks, axis=1)
    settled = np.maximum.accumulate(np.where(sound, counts, 0), axis=1)
    return np.column_stack([marks[:, 0], counts[:, 1:] > settled[:, :-1]])
