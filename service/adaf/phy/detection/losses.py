"""Gives up the blocks that seem to fit, but that the rest of the frame speaks against."""

import numpy as np
from scipy import ndimage

from adaf.phy.detection.alignment import TIMING
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.shifts import shifted_blocks
from adaf.phy.numerics.arrays import Mask

UNSURE = 0.05  # Of a squared half gap, as a mean posterior variance.
TIMING_STEP = 0.5  # In samples. A smaller one loses none.
_WORSE = 1.5  # Times a user's usual errors.
_TORN = 2.0  # Times the errors of the block on the other side of a step.
_SUDDEN, _TOGETHER = (
    1 / 3,
    2,
)  # A trouble is the receiver's if it starts for this share of users, and so many.
_STRAYS = 3  # So many blocks in a row may fit a constellation by chance.


def give_up_blocks(decisions: Decisions, silent: Mask) -> None:
    """Mark more blocks as lost. Those in which a user is `silent` [K, B] say nothing of the others."""
    sending, lost = (decisions.counts > 0) & decisions.visited, decisions.lost & ~silent
    unsure = decisions.verdicts.doubt > UNSURE * decisions.gaps[:, None] * decisions.counts
    unlocked, senders = decisions.poses.unlocked(), sending.sum(axis=0)
    if unlocked.any() or lost.any():
        # What has cost many users a block has hit the others too, and its errors are not Gaussian.
        struck = 2 * lost.sum(axis=0) >= np.maximum(senders, 1)
        onsets = np.append(0, (lost[:, 1:] & (sending & ~decisions.lost)[:, :-1]).sum(axis=0))
        sudden = onsets >= np.maximum(_SUDDEN * senders, _TOGETHER)
        worse = decisions.verdicts.scales > _WORSE * decisions.usual_scales(~unlocked)
        decisions.lost |= sending & ((struck & (worse | unlocked)) | (worse & unlocked) | (sudden & unsure))
        for own, used in zip(decisions.lost, sending, strict=True):
            # Where most blocks fit no constellation, a few strays that do have done so by chance.
            if 2 * own[used].sum() > used.sum() > _STRAYS:
                own[used] = ~ndimage.binary_opening(~own[used], np.ones(_STRAYS + 1, bool), border_value=0)
    _give_up_torn(decisions, sending)
    decisions.lost |= shifted_blocks(decisions)


def _give_up_torn(decisions: Decisions, sending: Mask) -> None:
    """A block inside which samples were lost is partly at either timing. Its errors gather on few symbols."""
    errors = decisions.verdicts.scales * decisions.expected
    for k, after in np.argwhere(np.abs(decisions.poses.lines[TIMING].steps) > TIMING_STEP).tolist():
        if sending[k, after - 1] and sending[k, after]:
            pair = errors[k, after - 1 : after + 1]
            decisions.lost[k, after - 1 : after + 1] |= pair > _TORN * pair[::-1]
