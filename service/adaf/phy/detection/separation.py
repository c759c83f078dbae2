"""Separates the users in some blocks of a known channel: linearly, and then further where they are alike."""

from collections.abc import Iterator

import numpy as np

from adaf.phy.detection.channel import Channel, Residual, inner
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import QUIETEST, SHORT_CUT, Equalized, Equalizer, Prior
from adaf.phy.detection.tree_search import search_trees
from adaf.phy.numerics.arrays import Complex, Integer, Real

# Decisions are sure once their mean posterior variance is under this share of a squared half gap.
SURE = 2e-3
MISJUDGED = 3  # Blocks are equalised again if their noise is this factor from what was assumed.
_TRIES = 3
_LOUD = 4  # A block with this many times the power that its pilots promise gets a wider prior.
_TRADED = 1e-3  # Under this error variance, the equaliser trades no noise against the other users.
# Expectation propagation pays where nulling the others multiplies a user's noise by more than this.
_ALIKE, _PROPAGATIONS = 1.4, 6
# A search takes over where each user alone would have an error variance under this many squared half gaps.
_SEARCHABLE, _SEARCHES = 0.05, 2
_BORNE_OUT = 1.5  # The right symbols leave no more of the samples than this many times the noise.


def equalize_afresh(
    decisions: Decisions, channel: Channel, blocks: Integer, spectra: Complex, powers: Real
) -> tuple[Equalizer, Equalized]:
    """Equalise blocks of which nothing is decided, from users whose pilots had `powers` [K] at an antenna."""
    prior = decisions.prior(blocks, pilots_known=False)
    # Data far louder than their pilots would otherwise be taken for noise.
    heard = inner(spectra[:1], spectra[:1])[0] / spectra.shape[1]
    if (excess := heard / (powers @ prior.variances[:, 0].sum(axis=1) + 1e-30)) > _LOUD:
        prior = decisions.prior(blocks, pilots_known=False, scale=excess)
    for _ in range(_TRIES):
        equalizer = Equalizer(channel, prior)
        start = equalizer.estimate(spectra, SHORT_CUT * decisions.gaps.min())
        found = equalizer.equalize(channel.residual(spectra, start))
        misjudged = max(float(found.noise[0]), QUIETEST) / channel.noise
        if 1 / MISJUDGED < misjudged < MISJUDGED:
            break
        # Even where these symbols would not change, what follows must not be sure of them by the wrong noise.
        channel.noise *= misjudged
        if found.variances[:, 0].mean() < _TRADED * misjudged:
            break
    return equalizer, found


def propagate(
    decisions: Decisions, linear: Equalizer, blocks: Integer, spectra: Complex, boosts: Real | None = None
) -> tuple[Equalizer, Equalized] | None:
    """Go past the `linear` equaliser, if users are so alike that it leaves decisions in doubt."""
    channel = linear.channel
    if linear.noise_gains.max() < _ALIKE or decisions.uncertainty(blocks) < SURE:
        return None
    for prior, residual in _priors(decisions, linear, blocks, spectra):
        equalizer = Equalizer(channel, decisions.blurred(blocks, prior))
        found = equalizer.equalize(equalizer.steadied(spectra, residual), measure_noise=False)
        found = found if boosts is None else boosted(found, residual, boosts)
        decisions.update(blocks, found, align=False)
        if decisions.uncertainty(blocks) < SURE:
            break
    return equalizer, found


def _priors(
    decisions: Decisions, linear: Equalizer, blocks: Integer, spectra: Complex
) -> Iterator[tuple[Prior, Residual]]:
    """Yield priors that draw on the decisions as they then stand, with the residual of those."""
    channel, prior, searched = linear.channel, decisions.prior(blocks, pilots_known=True), False
    # Where only the other users keep decisions from being sure, a search does far better.
    alone = decisions.expected[:, blocks].mean(axis=1) / np.maximum(linear.noise_gains, 1) + decisions.excess
    if (
        prior.variances.shape[1] == 1
        and not decisions.precoded.any()
        and (alone < _SEARCHABLE * decisions.gaps).all()
    ):
        linear, places = Equalizer(channel, prior), spectra[..., 0].size * len(channel.band.bins)
        for _ in range(_SEARCHES):
            residual = channel.residual(spectra, decisions.sent(blocks, lost_too=True))
            found = search_trees(decisions, linear, blocks, residual)
            # Each window trusts the decisions around it. Where all are as hard, they lead each other astray.
            left = channel.energies(channel.residual(spectra, found.means).left).sum()
            if left > _BORNE_OUT * linear.damping * places:
                break
            searched = True
            yield found, residual
    for _ in range(0 if searched else _PROPAGATIONS):
        prior = decisions.propagate(blocks, prior)
        yield prior, channel.residual(spectra, decisions.sent(blocks, lost_too=True))


def boosted(found: Equalized, residual: Residual, boosts: Real) -> Equalized:
    """Multiply each user's errors about the `residual`'s symbols by `boosts` [K]."""
    factors, start = boosts.astype(np.float32)[:, None, None], residual.symbols
    return Equalized(start + factors * (found.values - start), factors * found.variances, found.noise)
