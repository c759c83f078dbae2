"""Enters what some blocks have shown in a track. Each function returns a new one."""

from dataclasses import replace

import numpy as np

from adaf.phy.equalization.linear import Equalized
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Mask, Real
from adaf.phy.tracking.alignment import FROM_DATA, PHASE, Measured, factors
from adaf.phy.tracking.decisions import Decisions
from adaf.phy.tracking.offsets import Offsets, fit_offsets
from adaf.phy.tracking.track import MOVING, Track

_DISTURBED = 3.0  # A block with this many times its user's usual errors has been hit by something.
_SURE_SHARE = 0.75  # Decisions can measure a CFO while their posterior variance is this share of the error.


def note_alignments(track: Track, blocks: Integer, measured: Measured) -> Track:
    values, variances = measured.values, measured.variances
    # Once a moving user's channel is fitted to a gain and a timing, they would only show themselves.
    if (moving := track.movement > MOVING).any():
        kept = (track.variances[:, :, blocks] < np.inf) & moving[:, None, None]
        kept[PHASE] = False
        values = np.where(kept, track.measured[:, :, blocks], values)
        variances = np.where(kept, track.variances[:, :, blocks], variances)
    return replace(
        track,
        measured=_with_blocks(track.measured, blocks, values),
        variances=_with_blocks(track.variances, blocks, variances),
    )


def note_verdicts(track: Track, decisions: Decisions, window: Integer | slice, anchors: Integer) -> Track:
    """Mark the blocks that are lost, or far worse than is usual for their user in the `window`.

    Lost blocks measure nothing, but for the pilots of the blocks that the method fitted, `anchors`.
    """
    blocks, (expected, scales, lost) = decisions.part.blocks, decisions.verdicts[:3]
    sending = (decisions.part.counts > 0) & ~decisions.silent
    shown, last = (
        np.where(sending & ~lost, scales, np.nan),
        (decisions.part.counts > 0).cumsum(axis=1).argmax(axis=1),
    )
    silent = np.where(
        decisions.part.counts.any(axis=1), decisions.silent[np.arange(len(last)), last], track.silent
    )
    track = replace(track, scales=_with_blocks(track.scales, blocks, shown), silent=silent)
    if decisions.distortion:
        track = replace(track, distortion=track.distortion + decisions.distortion.equations)
    if not (lost.any() or scales.max() > _DISTURBED or track.disturbances[:, blocks].any()):
        return track
    disturbed = (lost | (scales > _DISTURBED * usual_scales(track.scales[:, window]))) & sending
    variances = track.variances[:, :, blocks]
    variances[:, lost & ~np.isin(blocks, anchors)] = variances[:, lost, FROM_DATA] = np.inf
    return replace(
        track,
        disturbances=_with_blocks(track.disturbances, blocks, disturbed * scales * expected),
        variances=_with_blocks(track.variances, blocks, variances),
    )


def usual_scales(scales: Real) -> Real:
    """Return the median [K, 1] of each user's `scales` [K, B] that are not NaN, or 1 if all are."""
    ordered, counts = np.sort(scales, axis=1), np.isfinite(scales).sum(axis=1, keepdims=True)
    middles = np.take_along_axis(ordered, np.hstack([(counts - 1) // 2, counts // 2]), axis=1)
    return np.where(counts > 0, middles.mean(axis=1, keepdims=True), 1)


def sound_blocks(track: Track, decisions: Decisions) -> Mask:
    """Mark the blocks [K, S] whose decisions may measure the CFO and the channel."""
    sound: Mask = (track.disturbances[:, decisions.part.blocks] == 0) & ~decisions.verdicts.lost
    return sound


def note_offsets(
    model: CellModel, ramps: Complex, track: Track, decisions: Decisions, found: Equalized, cfos: Real
) -> Track:
    """Measure the CFO within each block that was equalised at `cfos`, where decisions are sure."""
    part, verdicts, sent = decisions.part, decisions.verdicts, decisions.sent
    shares = verdicts.uncertainty / (verdicts.error + 1e-30)
    sure = (shares < _SURE_SHARE) & sound_blocks(track, decisions)
    weights = part.data * (sure / verdicts.scales).astype(np.float32)[..., None] / found.variances
    errors = found.values - sent
    if decisions.distortion is not None:
        errors += decisions.distortion.wobbles * factors(decisions.alignments, part.frequencies)
    signals = model.time_signal(sent)
    signals *= ramps[:, None]
    own = fit_offsets(cfos, errors, model.subcarriers(signals, overwrite=True), weights, shares * sure)
    return replace(track, offsets=Offsets._make(map(_with_blocks, track.offsets, [part.blocks] * 2, own)))


def without_data(track: Track, marks: Mask) -> Track:
    """Drop what the data of the blocks marked [K, B] have shown."""
    variances = track.variances.copy()
    variances[:, marks, FROM_DATA] = np.inf
    return replace(
        track, variances=variances, offsets=track.offsets._replace(weights=track.offsets.weights * ~marks)
    )


def _with_blocks(whole: Array, blocks: Integer, part: Array) -> Array:
    """Return a copy of `whole` [K, B] or [3, K, B, *] in which the `blocks` are the `part`."""
    copy = whole.copy()
    copy[(slice(None),) * min(whole.ndim - 1, 2) + (blocks,)] = part
    return copy
