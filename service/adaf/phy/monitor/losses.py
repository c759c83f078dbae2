"""Which blocks cannot be trusted: those that the rest of the frame speaks against, or that may be turned."""

import numpy as np

from adaf.phy.monitor.shifts import shifted_blocks
from adaf.phy.numerics.arrays import Mask, Real
from adaf.phy.tracking.alignment import FROM_DATA, FROM_PILOTS, PHASE, TIMING
from adaf.phy.tracking.decisions import JUMP, UNEXPECTED
from adaf.phy.tracking.observations import usual_scales
from adaf.phy.tracking.outcome import Outcome
from adaf.phy.tracking.steps import ANY_TURN, shared_doubts

UNSURE = 0.05  # Of a squared half gap, as a mean posterior variance.
TIMING_STEP = 0.5  # In samples. A smaller one loses none.
_TORN = 2.0  # Times the errors of the block on the other side of a step.
# A trouble is the receiver's if it starts for this share of users, and so many.
_SUDDEN, _TOGETHER = 1 / 3, 2
_UNLOCKED = np.radians(15)  # The deviation of a phase that data have hardly shown.
# Pilots whose CFO is this far from the data's, and so many deviations, have been hit by a step of some 20°.
_TILTED, _DEVIATIONS = 0.06, 3
_WHOLE = 0.2  # In samples: how near a whole number a clean jump of timing lies.
_NOISIER = 1.15  # Pilots with this many times the data's noise have been hit by something.


def lost_blocks(outcome: Outcome) -> Mask:
    """Mark the blocks [K, B] that are given up. Those in which a user is silent are not among them."""
    allocation, (verdicts, silent), track = (
        outcome.allocation,
        (outcome.symbols.verdicts, outcome.symbols.silent),
        outcome.track,
    )
    sending, lost = (allocation.counts > 0) & ~silent, verdicts.lost & ~silent
    spreads = track.variances[PHASE, ..., FROM_DATA]
    unlocked = np.isfinite(spreads) & (spreads > _UNLOCKED**2)
    if unlocked.any() or lost.any():
        # What has cost many users a block has hit the others too, and its errors are not Gaussian.
        senders, unsure = sending.sum(axis=0), verdicts.uncertainty > UNSURE * allocation.gaps[:, None]
        struck = 2 * lost.sum(axis=0) >= np.maximum(senders, 1)
        onsets = np.append(0, (lost[:, 1:] & (sending & ~lost)[:, :-1]).sum(axis=0))
        sudden = onsets >= np.maximum(_SUDDEN * senders, _TOGETHER)
        locked = sending & ~lost & ~unlocked
        usual = usual_scales(
            np.where(np.where(locked.any(axis=1)[:, None], locked, sending & ~lost), verdicts.scales, np.nan)
        )
        worse = verdicts.scales > UNEXPECTED * usual
        lost = lost | (sending & ((struck & (worse | unlocked)) | (worse & unlocked) | (sudden & unsure)))
    # A block inside which samples were lost is partly at either timing. Its errors gather on few symbols.
    errors = verdicts.scales * verdicts.expected
    for k, after in np.argwhere(np.abs(track.lines[TIMING].steps) > TIMING_STEP).tolist():
        if sending[k, after - 1] and sending[k, after]:
            pair = errors[k, after - 1 : after + 1]
            lost[k, after - 1 : after + 1] |= pair > _TORN * pair[::-1]
    return lost | shifted_blocks(outcome, sending & ~lost)


def turn_chances(outcome: Outcome) -> Real:
    """Return the chance [K, B] that a block's phase is wrong by quarter turns."""
    link, track = outcome.link, outcome.track
    measured = np.isfinite(track.variances[PHASE])
    # A step inside the only pilots passes for their CFO, and leaves no phase to count the turns from.
    # Samples lost there put the data at another timing, and leave the pilots noisy or between the two.
    (within, spreads), pilots = track.within, measured[..., FROM_PILOTS]
    shifts = track.alignments[TIMING, np.arange(len(within)), measured[..., FROM_DATA].argmax(axis=1)]
    blended = (link.noise[0] > _NOISIER * outcome.quietest) | (np.abs(shifts - np.rint(shifts)) > _WHOLE)
    tilted = np.abs(within - link.within_cfos) > _TILTED + _DEVIATIONS * np.sqrt(spreads)
    unanchored = (pilots.sum(axis=1) < 2) & (tilted | (blended & (np.abs(shifts) > JUMP)).any())
    return np.where(
        (unanchored[:, None] | track.torn) & ~pilots,
        ANY_TURN,
        shared_doubts(track.lines[PHASE]),
    )
