"""The first measurements of the channels: those in the pilot blocks that the method has fitted."""

from dataclasses import dataclass, replace

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.equalization.band import Band, Paths
from adaf.phy.equalization.channel import Channel, Residual, inner
from adaf.phy.equalization.linear import QUIETEST
from adaf.phy.numerics.arrays import Complex, Real, any_along, power
from adaf.phy.records import ChannelEstimate
from adaf.phy.tracking.alignment import TIMING, factors
from adaf.phy.tracking.decisions import Decisions
from adaf.phy.tracking.fading import (
    Evidence,
    Measurement,
    explained,
    learn_spreads,
    measure_channel,
    nearest,
    predict,
)
from adaf.phy.tracking.modes import Modes
from adaf.phy.tracking.track import Track

# A fit that has held a channel still while it turned by this many radians is redone, block by block.
_MOVED, _ROUNDS = 0.15, 2
_ROOMY = 0.5  # Channels that fill more of a block than this leave too little to measure its noise by.
_LEAST_LEFT = 0.03  # Movement is never taken to explain more of a residual than all but this share.


@dataclass(frozen=True, eq=False)
class Sounding:
    """The `modes` in which channels are refitted, their `paths`, and the pilots' `measurements` of them."""

    modes: Modes
    paths: Paths
    measurements: tuple[Measurement, ...]


def sound(
    link: ChannelEstimate, allocation: Allocation, fitted: Channel, spectra: Complex, track: Track
) -> tuple[Sounding, Track]:
    """Make each user's nth pilot block measurement n, and learn from them how fast the users move.

    `spectra` are those of the link's blocks, and `fitted` is the channel as the method found it.
    """
    assert link.prior is not None
    modes, band = Modes(link, link.prior, allocation.bands, allocation.frequencies), fitted.band
    paths, own = band.paths(modes.taps, modes.ranks), allocation.piloted[:, link.blocks]
    times, earlier = allocation.times[link.blocks], list[Measurement]()
    for _ in range(_ROUNDS + 1):
        measurements = []
        for index in range(own.sum(axis=1).max()):
            nth = own & (own.cumsum(axis=1) == index + 1)
            used, channel, coefficients = any_along(nth, 0), fitted, modes.start
            if earlier:
                window = nearest(modes, earlier, middle := times[used].mean(), track.alignments)
                coefficients = predict(
                    modes, window, track.doppler, middle, float(np.ptp(allocation.times))
                ).coefficients
                channel = Channel(band, paths, modes.gains(coefficients), link.cfos, noise=fitted.noise)
            blocks, chosen = link.blocks[used], nth[:, used]
            aligned = track.alignments.take(blocks, axis=2)
            sent = allocation.pilots[:, blocks] * factors(aligned, allocation.frequencies)
            residual = channel.residual(spectra[used], sent)
            sums = channel.correlate(residual, chosen, paths)
            energies = np.vecdot(sent, sent).real.astype(np.float64) * chosen
            levels = _levels(link, modes, band, residual, (sums, energies))[chosen.argmax(axis=1)]
            sums *= fitted.enhancement[:, None, None].astype(np.float32)
            evidence = Evidence(blocks, sums, energies, 0 * levels, levels * fitted.enhancement, aligned)
            measurements.append(measure_channel(modes, coefficients, evidence, allocation.times))
        earlier = measurements
        if len(earlier) > 1:
            window = nearest(modes, earlier, times[0], track.alignments)
            track = replace(track, doppler=learn_spreads(modes, window, track.doppler))
        if not (moved := track.doppler * np.ptp(times) > _MOVED).any():
            break
        # Whatever gain and timing their pilots have shown is put down to fading.
        measured, alignments = track.measured.copy(), track.alignments.copy()
        measured[TIMING:, moved] = alignments[TIMING:, moved] = 0
        track = replace(track, measured=measured, alignments=alignments)
    return Sounding(modes, paths, tuple(earlier)), track


def distrusted(sounding: Sounding, decisions: Decisions) -> Sounding:
    """What transmitters add to their data they have added to their pilots, where it passes for movement."""
    shares, modes = decisions.excess, sounding.modes
    if decisions.distortion is not None:
        shares = shares + power(decisions.distortion.added).mean(axis=(1, 2))
    energies = modes.variances.sum(axis=(1, 2))
    variances = energies * shares * len(sounding.measurements) / decisions.part.bands.sum(axis=1)
    widened = (
        replace(each, precisions=each.precisions / (1 + each.precisions * variances))
        for each in sounding.measurements
    )
    return replace(sounding, measurements=tuple(widened))


def _levels(
    link: ChannelEstimate, modes: Modes, band: Band, residual: Residual, shown: tuple[Complex, Real]
) -> Real:
    """Return the noise in each pilot block [S], given the sums and energies that they have `shown`."""
    energies, (sums, strengths) = inner(residual.left, residual.left), shown
    levels: Real = energies / (len(band.bins) * residual.left.shape[1])
    # A fit to one block takes much of its noise out of the residual; one to several leaves movement.
    if link.model.lone_block:
        return np.maximum(levels, max(float(link.noise[0]), QUIETEST))
    moved, chance = explained(modes, sums, strengths.sum(axis=1), len(band.bins) * len(energies))
    share = (
        np.clip((1 - moved / (energies.sum() + 1e-30)) / (1 - chance), _LEAST_LEFT, 1)
        if chance < _ROOMY
        else 1
    )
    return np.maximum(levels, QUIETEST) * share
