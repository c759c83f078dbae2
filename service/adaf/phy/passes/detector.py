"""From a channel estimate to each user's symbols, and what the frame has shown of it."""

from dataclasses import replace

import numpy as np

from adaf.phy.allocation import allocate
from adaf.phy.frame.cell import Cell
from adaf.phy.interruption import checkpoint
from adaf.phy.monitor.modulation import other_modulations
from adaf.phy.monitor.quality import Detected, assess
from adaf.phy.numerics.arrays import Complex, Mask, Real
from adaf.phy.passes.forward import advance, hold
from adaf.phy.passes.refinement import refine
from adaf.phy.passes.scene import Scene
from adaf.phy.passes.sweep import Sweep
from adaf.phy.records import ChannelEstimate
from adaf.phy.tracking.alignment import PHASE, factors
from adaf.phy.tracking.observations import without_data
from adaf.phy.tracking.outcome import Outcome, join
from adaf.phy.tracking.prefixes import Copies, step_evidence
from adaf.phy.tracking.track import Track, refit

_INTERFERING = (
    0.1  # Interference is named once it has this share of the users' power, and is above the noise.
)


def detect(
    cell: Cell, link: ChannelEstimate, frame: Complex, *, with_data: bool, prefixes: Complex | None = None
) -> Detected:
    """Detect a `frame` [B, N, M] of the `cell`, or only its blocks with pilots.

    `prefixes` are as in `Framed`.
    """
    allocation = allocate(cell, len(frame), link.users, with_data=with_data)
    scene = Scene(link, allocation, frame)
    sweep = hold(scene) if link.prior is None else refine(advance(scene))
    checkpoint()
    track, parts = sweep.track, [each.decisions for each in sweep.intervals]
    if not track.lines or track.lines[PHASE].levels.shape != allocation.counts.shape:
        track = refit(link, allocation, track)
    evidence = (
        None if prefixes is None or link.prior is None else _step_evidence(scene, sweep, track, prefixes)
    )
    track = refit(link, allocation, track, step_evidence=evidence, phase_only=True)
    symbols = join(allocation, parts, track)
    if modulations := other_modulations(allocation, symbols):
        misnamed = np.isin(np.arange(len(link.users)), [*modulations])[:, None] & (allocation.counts > 0)
        track = refit(link, allocation, without_data(track, misnamed), step_evidence=evidence)
    outcome = Outcome(
        link=link,
        allocation=allocation,
        symbols=symbols,
        track=track,
        interfered=_interfered(sweep),
        quietest=min((each.noise for each in sweep.intervals), default=np.inf),
        doppler=replace(sweep, track=track).doppler() if link.prior else None,
        climbed=sweep.climbed,
    )
    return assess(outcome, modulations)


def _step_evidence(scene: Scene, sweep: Sweep, track: Track, prefixes: Complex) -> Real | None:
    link, allocation = scene.link, scene.allocation
    sent, taps = (
        allocation.pilots * factors(track.alignments, allocation.frequencies),
        [link.taps] * len(scene.frame),
    )
    variances = np.zeros(allocation.counts.shape)
    for interval in sweep.intervals:
        blocks, verdicts = interval.decisions.part.blocks, interval.decisions.verdicts
        sent[:, blocks], variances[:, blocks] = interval.decisions.sent, verdicts.uncertainty * ~verdicts.lost
        for block in blocks.tolist():
            taps[block] = interval.taps
    heard = prefixes if link.combiner is None else prefixes @ link.combiner
    return step_evidence(link.model, track, Copies(sent, variances, taps, scene.band.centres), heard)


def _interfered(sweep: Sweep) -> Mask:
    hit = np.zeros(sweep.track.disturbances.shape[1], bool)
    for interval in sweep.intervals:
        found, blocks = interval.interference, interval.decisions.part.blocks
        if found and sweep.sounding and not sweep.track.disturbances[:, blocks].any():
            hit[blocks] = found.over_noise > max(
                1, _INTERFERING * sweep.sounding.modes.powers.sum() / found.noise
            )
    return hit
