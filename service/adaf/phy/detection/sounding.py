"""The first measurements of the channels: those in the pilot blocks that the method has fitted."""

import numpy as np

from adaf.phy.detection.band import Band
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import QUIETEST, Channel, energies
from adaf.phy.detection.fading import Fading
from adaf.phy.numerics.arrays import Complex, Real, power

# A fit that has held a channel still while it turned by this many radians is redone, block by block.
_MOVED, _ROUNDS = 0.15, 2
_ROOMY = 0.5  # Channels that fill more of a block than this leave too little to measure its noise by.


def hear_pilots(decisions: Decisions, fading: Fading, band: Band, frame: Complex, crowding: Real) -> None:
    """Record each user's nth pilot block as measurement n, and learn from them how fast the users move."""
    link, poses, estimate = decisions.link, decisions.poses, fading.start
    blocks, noise = link.blocks, max(link.noise[0], QUIETEST)
    channel, times = Channel(band, link.cfos, estimate.taps, noise), poses.times[blocks]
    spectra, sent = band.spectra(frame[blocks]), decisions.sent(blocks)
    left = channel.residual(spectra, sent)
    if len(blocks) > 1 and not link.model.beside_data:
        decisions.update(blocks, channel.equalize(left, sent, decisions.prior(blocks, pilots_known=True)))
        sent = decisions.sent(blocks)
        left = channel.residual(spectra, sent)
    own = decisions.grid.has_pilot[:, blocks].any(axis=2)
    for again in range(_ROUNDS + 1):
        for slot in range(own.sum(axis=1).max()):
            nth = own & (own.cumsum(axis=1) == slot + 1)
            used = nth.any(axis=0)
            if again:
                estimate = fading.at(times[used].mean())
                channel = Channel(band, link.cfos, estimate.taps, noise)
                left[:, used] = channel.residual(spectra[:, used], sent[:, used])
            symbols = (sent * nth[..., None])[:, used]
            sums = channel.correlate(left[:, used], symbols)
            strengths = power(symbols).sum(axis=2, dtype=np.float64)
            # A fit to one block takes much of its noise out of the residual; one to several leaves movement.
            levels = np.maximum(
                energies(left) / left[:, 0].size, noise if link.model.lone_block else QUIETEST
            )
            explained, chance = fading.explained(sums, strengths.sum(axis=1), left[:, used, 0].size)
            if chance < _ROOMY and not link.model.lone_block:
                unexplained = 1 - explained / (energies(left)[used].sum() + 1e-30)
                levels *= np.clip(unexplained / (1 - chance), 0.03, 1)
            sums *= crowding[:, None, None].astype(np.float32)
            fading.record(
                slot,
                blocks[used],
                estimate,
                sums,
                strengths,
                np.zeros(len(sent)),
                levels[nth.argmax(axis=1)] * crowding,
            )
        fading.learn(times[0])
        moved = fading.spreads * np.ptp(times) > _MOVED
        if not moved.any():
            break
        poses.level(moved)
        sent = decisions.sent(blocks)


def distrust_pilots(decisions: Decisions, fading: Fading, shares: Real, antennas: int) -> None:
    """What transmitters add to their data, in these `shares` [K], they have added to their pilots too.

    Unless that is allowed for, it passes for movement.
    """
    places = decisions.occupied.any(axis=1).sum(axis=1)
    variances = fading.powers * antennas * shares * len(fading.measurements) / places
    for measurement in fading.measurements:
        measurement.precisions /= 1 + measurement.precisions * variances
