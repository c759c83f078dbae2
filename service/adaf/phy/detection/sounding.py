"""The first measurements of the channels: those in the pilot blocks that the method has fitted."""

import numpy as np

from adaf.phy.detection.channel import Channel, inner
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import QUIETEST, Equalizer
from adaf.phy.detection.fading import Evidence, Fading
from adaf.phy.detection.paths import Paths
from adaf.phy.numerics.arrays import Complex, Integer, Real, any_along, power

# A fit that has held a channel still while it turned by this many radians is redone, block by block.
_MOVED, _ROUNDS = 0.15, 2
_ROOMY = 0.5  # Channels that fill more of a block than this leave too little to measure its noise by.
_LEAST_LEFT = 0.03  # Movement is never taken to explain more of a residual than all but this share.


def hear_pilots(
    decisions: Decisions, fading: Fading, paths: Paths, spectra: Complex, crowding: Real
) -> Channel:
    """Record each user's nth pilot block as measurement n, and learn from them how fast the users move.

    `spectra` are those of the link's blocks. Returns the channel as the method fitted it.
    """
    link, poses, estimate = decisions.link, decisions.poses, fading.start
    blocks, noise, bins = link.blocks, max(link.noise[0], QUIETEST), len(paths.band.bins)
    fitted = channel = Channel(paths, link.cfos, estimate.gains, noise, crowding=crowding)
    times = poses.times[blocks]
    residual = channel.residual(spectra, decisions.sent(blocks))
    if len(blocks) > 1 and not link.model.beside_data:
        equalizer = Equalizer(channel, decisions.prior(blocks, pilots_known=True))
        decisions.update(blocks, equalizer.equalize(residual))
        residual = channel.residual(spectra, decisions.sent(blocks))
    own, sent = decisions.piloted[:, blocks], residual.symbols
    for again in range(_ROUNDS + 1):
        for slot in range(own.sum(axis=1).max()):
            nth = own & (own.cumsum(axis=1) == slot + 1)
            used = any_along(nth, 0)
            if again:
                estimate = fading.at(times[used].mean())
                channel = Channel(paths, link.cfos, estimate.gains, noise)
                part = channel.residual(spectra[used], sent[:, used])
            else:
                part = residual.of(used)
            sums, energies = channel.correlate(part, nth[:, used]), inner(part.left, part.left)
            strengths = np.vecdot(part.symbols, part.symbols).real.astype(np.float64) * nth[:, used]
            # A fit to one block takes much of its noise out of the residual; one to several leaves movement.
            levels = np.maximum(
                energies / (bins * spectra.shape[1]), noise if link.model.lone_block else QUIETEST
            )
            if not link.model.lone_block:
                explained, chance = fading.explained(sums, strengths.sum(axis=1), bins * len(energies))
                if chance < _ROOMY:
                    levels *= np.clip(
                        (1 - explained / (energies.sum() + 1e-30)) / (1 - chance), _LEAST_LEFT, 1
                    )
            sums *= crowding[:, None, None].astype(np.float32)
            levels = levels[nth[:, used].argmax(axis=1)] * crowding
            fading.record(slot, estimate, Evidence(blocks[used], sums, strengths, 0 * levels, levels))
        fading.learn(times[0])
        moved = fading.spreads * np.ptp(times) > _MOVED
        if not moved.any():
            break
        poses.level(moved)
        sent = decisions.sent(blocks)
    return fitted


def distrust_pilots(decisions: Decisions, fading: Fading, blocks: Integer, antennas: int) -> None:
    """What transmitters add to their data, in these `blocks`, they have added to their pilots too.

    Unless that is allowed for, it passes for movement.
    """
    shares, places = decisions.excess, decisions.bands.sum(axis=1)
    if decisions.distortion.found.any():
        shares = shares + power(decisions.distortion.added[:, blocks]).mean(axis=(1, 2))
    variances = fading.powers * antennas * shares * len(fading.measurements) / places
    for measurement in fading.measurements:
        measurement.precisions /= 1 + measurement.precisions * variances
