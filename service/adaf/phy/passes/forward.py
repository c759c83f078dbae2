"""The first pass over a frame: outwards from its pilots, in intervals over which the channels hold still.

With the pilots' channels it is accepted if its decisions are sure, and its errors are those that it predicts.
From the first interval that is not, decisions measure the channels, and each interval gets those that the
others predict.
"""

from dataclasses import replace

import numpy as np

from adaf.phy.equalization.channel import inner
from adaf.phy.equalization.combining import combine
from adaf.phy.equalization.linear import Equalizer
from adaf.phy.equalization.rejection import loudest, remaining
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Integer
from adaf.phy.numerics.interference import Interference
from adaf.phy.passes.interval import MISJUDGED, STILL, SURE, Pass, first_pass, steady, track_and_decide
from adaf.phy.passes.scene import LONGEST, Scene
from adaf.phy.passes.sweep import Interval, Sweep
from adaf.phy.tracking.alignment import factors
from adaf.phy.tracking.fading import WINDOW, Evidence, explained
from adaf.phy.tracking.priors import known_prior
from adaf.phy.tracking.sounding import distrusted, sound
from adaf.phy.tracking.track import start_track

_ATTEMPTS = 4
_FINAL = SURE / 10  # As an uncertainty: that of a symbol error rate of about 5e-5.
_WORTHWHILE = 2.0  # Such decisions get a later pass only if it may cut their errors by this factor.
_LEVEL = 0.03  # In a still frame, the noise changes by no more than this share and chance.
# Movement within an interval may add this share to the noise, or the second while decisions are sure.
_BLUR, _SURE_BLUR = 0.15, 0.4
_MOVED = 0.4  # A residual of which errors of the channels explain this share is no interferer.
# Movement does not raise the noise so many times from one interval to the next, or leave this share of the
# users' power unexplained beside their pilots.
_ABRUPT, _FASTEST = 10, 0.25
_LET_THROUGH = 1.2  # An interval is decoded again if interference has multiplied its noise by this.
# Channels are not refitted above the first noise gain, or above the second with this much uncertainty.
_INSEPARABLE, _TANGLED, _UNSURE = 40.0, 8.0, 0.1


def hold(scene: Scene) -> Sweep:
    """Keep the channels as the training block showed them, as the paper and its rivals do."""
    link, sweep = scene.link, Sweep(scene, start_track(scene.link, scene.allocation))
    for index, done in enumerate(range(0, len(scene.order), scene.longest)):
        checkpoint()
        blocks, window = scene.order[done : done + scene.longest], scene.window(done)
        if scene.beamformed:
            part, found = scene.allocation.of(blocks), combine(link, scene.samples(blocks))
            decisions, track = track_and_decide(scene, part, found, sweep.track, window, link.cfos)
        else:
            decided = first_pass(scene, scene.fitted, blocks, sweep.track, window, cut=False)
            decisions, track = decided.decisions, decided.track
        sweep = sweep.with_interval(index, Interval(decisions, link.taps, float(link.noise[0])), track)
    return sweep


def advance(scene: Scene) -> Sweep:
    """Follow the channels. An interval lasts as long as their movement allows, and its noise holds."""
    sweep, done, span = Sweep(scene, start_track(scene.link, scene.allocation)), 0, LONGEST
    if not scene.link.model.lone_block:
        sweep = _sounded(sweep)
    while done < len(scene.order):
        checkpoint()
        blocks = scene.order[done : done + scene.longest]
        times = scene.allocation.times[blocks]
        extent = np.maximum.accumulate(times) - np.minimum.accumulate(times)
        rate = sweep.sounding.modes.powers @ sweep.track.doppler**2 / 12 if sweep.sounding else 0
        last = sweep.intervals[-1] if sweep.intervals else None
        blur = (_SURE_BLUR if last and last.final else _BLUR) * max(
            last.noise if last else scene.noise, STILL
        )
        blocks = blocks[: max(np.sum((extent < span) & (rate * extent * (extent + 2) <= blur)), 1)]
        sweep = _extended(sweep, blocks, scene.window(done))
        count = len(sweep.intervals[-1].decisions.part.blocks)
        done, span = done + count, min(2 * span, LONGEST) if count == len(blocks) else count
    return sweep


def _extended(sweep: Sweep, blocks: Integer, window: Integer | slice) -> Sweep:
    """Add an interval of the leading `blocks`."""
    scene, index, times = sweep.scene, len(sweep.intervals), sweep.scene.allocation.times[blocks]
    last = sweep.intervals[-1] if index else None
    coefficients, interference = None, last.interference if last else None
    if (
        sweep.sounding
        and not sweep.held
        and (last or sweep.track.doppler.any() or scene.link.model.beside_data)
    ):
        coefficients = sweep.predict(sweep.nearest(index, times.mean()), times.mean()).coefficients
    channel, track = scene.fitted, sweep.moving(times)
    if last or coefficients is not None:
        channel = sweep.channel(coefficients, last.noise if last else channel.noise, interference)
    found = first_pass(scene, channel, blocks, track, window)
    if not sweep.climbed and _accepted(scene, found):
        return sweep.with_interval(index, Interval(found.decisions, channel.taps, found.noise), found.track)

    sweep = replace(sweep if sweep.sounding else _sounded(sweep), climbed=True)
    if not last and _too_alike(scene, found):
        interval = Interval(found.decisions, channel.taps, found.noise, final=_is_final(found))
        return replace(sweep, held=True).with_interval(index, interval, found.track)
    followed = found.track.doppler.any() and _is_final(found)
    if not followed and (count := _unchanged(found)) < len(found.levels):
        found = first_pass(scene, channel, blocks[:count], track, window)
    sweep = _explained(sweep, found, coefficients, interference, window)
    interval = sweep.intervals[index]
    if not last:
        sweep = replace(sweep, sounding=distrusted(sweep.sounded, interval.decisions))
    return sweep.learned(sweep.nearest(index, interval.time)) if index < WINDOW // 2 or index % 2 else sweep


def _explained(
    sweep: Sweep,
    found: Pass,
    coefficients: Complex | None,
    interference: Interference | None,
    window: Integer | slice,
) -> Sweep:
    """Add the interval that was `found`. While it is unsure, decode it again for movement or interference."""
    index, part = len(sweep.intervals), found.decisions.part
    gradual = _ABRUPT * found.equalizer.channel.noise + (
        0 if index else _FASTEST * sweep.sounded.modes.powers.sum()
    )
    for attempt in range(_ATTEMPTS):
        channel, decisions, evidence = found.equalizer.channel, found.decisions, sweep.evidence(found)
        measurement = sweep.measurement(coefficients, evidence)
        interval = Interval(decisions, channel.taps, found.noise, interference, measurement, _is_final(found))
        sweep, sure = sweep.with_interval(index, interval, found.track), decisions.uncertainty < SURE
        if attempt == _ATTEMPTS - 1 or decisions.verdicts.lost.all() or (sure and interference is None):
            break
        # Decisions follow an interferer near their user. They hide its direction, and make it pass for
        # movement. So it is first nulled as the samples themselves show it: the loudest thing in them.
        if not attempt and found.noise > gradual and (loud := loudest(channel, found.spectra)):
            interference = loud
        elif not _has_moved(sweep, found, evidence):
            before, interference = interference, remaining(channel, found.residual.left)
            sweep = sweep.with_interval(index, replace(interval, interference=interference), found.track)
            if (sure or interference.weighting_gain(before) < _LET_THROUGH) if interference else not before:
                break
        elif attempt < _ATTEMPTS - 2 and not sweep.held:
            sweep = sweep.learned(nearby := sweep.nearest(index, interval.time))
            coefficients = sweep.predict(nearby, interval.time).coefficients
        else:
            break
        checkpoint()
        channel = sweep.channel(coefficients, found.noise, interference)
        found = first_pass(sweep.scene, channel, part.blocks, sweep.moving(part.times), window, cut=False)
        if found.decisions.worse_than(decisions):
            break
    return sweep


def _accepted(scene: Scene, found: Pass) -> bool:
    """Say whether a pass with the pilots' channels leaves nothing to gain, and no sign of movement."""
    link, part, (users, taps, antennas) = scene.link, found.decisions.part, scene.link.taps.shape
    assert link.prior is not None
    # The channels' errors add their share of the pilots' noise.
    unknowns = (link.prior.powers > 0).sum(axis=1) @ (taps / part.bands.sum(axis=1))
    return bool(
        _is_final(found)
        and not found.track.doppler.any()
        and not found.track.disturbances[:, part.blocks].any()
        and found.noise < (1 + _LEVEL + unknowns / antennas) * scene.noise
        and steady(found.levels, (antennas - users) * len(scene.band.bins) // 2, _LEVEL) == len(found.levels)
    )


def _is_final(found: Pass) -> bool:
    """Say whether decisions are sure, and their errors near those of the noise, or else of movement."""
    decisions = found.decisions
    if decisions.uncertainty > _FINAL or not found.linear or found.track.spacing is not None:
        return False
    scales = decisions.part.mean(decisions.verdicts.scales, ~decisions.silent)
    return bool(
        ((scales * found.equalizer.channel.enhancement < _WORTHWHILE) | (found.track.doppler > 0)).all()
    )


def _has_moved(sweep: Sweep, found: Pass, evidence: Evidence) -> bool:
    """A channel that has moved looks like an interferer, but follows the users' own symbols."""
    places = len(found.levels) * len(sweep.scene.band.bins)
    moved, chance = explained(sweep.sounded.modes, evidence.sums, evidence.energies.sum(axis=1), places)
    return moved >= found.left * max(_MOVED, 2 * chance)


def _unchanged(found: Pass) -> int:
    """Count the leading blocks that fit as the first does."""
    lost, left = found.decisions.verdicts.lost, found.residual.left
    places = left.shape[1] * len(found.equalizer.channel.band.bins)
    count = int((lost & ~lost[:, :1]).any(axis=0).argmax()) or len(left)
    return steady(inner(left, left)[:count] / places, places) if count > 1 else 1


def _too_alike(scene: Scene, found: Pass) -> bool:
    """Say whether the users' channels are still, and so nearly the same that they cannot be refitted."""
    equalizer = found.equalizer
    return bool(
        equalizer.noise_gains.max() > (_TANGLED if found.decisions.uncertainty > _UNSURE else _INSEPARABLE)
        and found.levels.max() < MISJUDGED * max(scene.link.noise[0], equalizer.floor)
        and not scene.link.model.beside_data
    )


def _sounded(sweep: Sweep) -> Sweep:
    """Measure the channels in the pilots' blocks, after aligning those if there are several."""
    scene, track = sweep.scene, sweep.track
    link, fitted, spectra = scene.link, scene.fitted, scene.spectra(scene.link.blocks)
    if len(link.blocks) > 1 and not link.model.beside_data:
        part, expected = scene.allocation.of(link.blocks), track.alignments.take(link.blocks, axis=2)
        residual = fitted.residual(spectra, part.pilots * factors(expected, part.frequencies))
        found = Equalizer(fitted, known_prior(part, expected), fitted.noise).equalize(residual)
        _, track = track_and_decide(scene, part, found, track, slice(None), link.cfos)
    sounding, track = sound(link, scene.allocation, fitted, spectra, track)
    return replace(sweep, sounding=sounding, track=track)
