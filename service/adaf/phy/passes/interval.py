"""One pass over a coherence interval, through a given channel: equalise, track, decide.

Each step is taken only if the one before leaves a need for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.equalization.channel import Channel, Residual
from adaf.phy.equalization.linear import QUIETEST, Equalized, Equalizer, Prior
from adaf.phy.equalization.tree_search import search_trees
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.passes.scene import Scene
from adaf.phy.tracking.alignment import FROM_DATA, FROM_PILOTS, GAIN, factors
from adaf.phy.tracking.decisions import Decisions, align, audible, decide, undistorted
from adaf.phy.tracking.observations import note_alignments, note_offsets, note_verdicts
from adaf.phy.tracking.presence import silences
from adaf.phy.tracking.priors import blind_prior, blurred, extrinsic_prior, known_prior
from adaf.phy.tracking.track import Track, refit

# Decisions are sure once their mean posterior variance is under this share of a squared half gap.
SURE = 2e-3
MISJUDGED = 3  # Blocks are equalised again if their noise is this factor from what was assumed.
STILL = 1e-4  # Changes under this share of the frame's power harm no constellation.
_SHORT_CUT = 0.02  # The error variance that a first pass may leave, in squared half gaps.
_NEGLIGIBLE = 0.25  # Wrapped samples are ignored while their bound is this share of the errors.
_GATHERED = 8  # Wrong decisions meet the wrapped samples this many times more often than chance has it.
_UNEVEN, _DEVIATIONS = (
    0.25,
    4,
)  # An interval's noise may vary by this share, and so many deviations of chance.
_WRAPPED = 3  # The wrapped samples' share of a block's power varies by about this factor.
_NEAR = 0.2  # In radians, samples or nepers: alignments that give sure symbols the same names.
_UNFORESEEN = 0.5  # The share of a channel's movement that its prediction may miss.
_TRIES, _DISTORTION_ROUNDS, _PROPAGATIONS, _SEARCHES = 3, 2, 6, 2
_STALLED = 0.02  # It ends once a step changes the uncertainty by less than this share.
_ALIKE = 1.4  # Expectation propagation pays where nulling the others multiplies a user's noise by this.
_SEARCHABLE = 0.05  # A search takes over where each user alone would have such errors, in squared half gaps.
_BORNE_OUT = 1.5  # The right symbols leave no more of the samples than this many times the noise.


@dataclass(frozen=True, eq=False)
class Pass:
    """The `decisions` on some blocks' `spectra`, and the `track` that has taken them in.

    `levels` [S] is the noise that no symbols explain. A `linear` pass has not gone past the `equalizer`.
    If `rough` decisions were as good, it keeps their residual and their alignments.
    """

    spectra: Complex
    equalizer: Equalizer
    decisions: Decisions
    track: Track
    levels: Real
    rough: tuple[Residual, Real] | None = None
    linear: bool = True

    @property
    def noise(self) -> float:
        return max(float(self.levels.mean()), QUIETEST)

    @cached_property
    def residual(self) -> Residual:
        return (
            self.rough[0]
            if self.rough
            else self.equalizer.channel.residual(self.spectra, self.decisions.sent)
        )

    @property
    def alignments(self) -> Real:
        """Those of the `residual`'s symbols."""
        return self.rough[1] if self.rough else self.decisions.alignments

    @cached_property
    def left(self) -> float:
        """The residual's energy, under the channel's weighting."""
        return float(self.equalizer.channel.energies(self.residual.left).sum())


def first_pass(
    scene: Scene,
    channel: Channel,
    blocks: Integer,
    track: Track,
    window: Integer | slice,
    *,
    cut: bool = True,
) -> Pass:
    """Decide `blocks` from nothing. If the noise changes among them, `cut` them short there."""
    part, spectra = scene.allocation.of(blocks), scene.spectra(blocks)
    expected, noise = track.alignments[:, :, blocks], channel.noise
    equalizer = Equalizer(channel, blind_prior(part, expected), noise)
    found = equalizer.glance(spectra)
    # What no symbols explain shows most changes before anything is decided. Wrapped samples blur it.
    levels = found.noise + _WRAPPED * channel.wrapped_share * equalizer.power
    freedom = (spectra.shape[1] - len(expected[0])) * len(scene.band.bins)
    if cut and (count := steady(levels, freedom)) < len(blocks):
        return first_pass(scene, channel, blocks[:count], track, window)
    for left in range(_TRIES - 1, -1, -1):
        found, rough = _unwrapped(equalizer, part, spectra, found, track)
        misjudged = max(float(found.noise[0]), QUIETEST) / equalizer.noise
        if not left or 1 / MISJUDGED < misjudged < MISJUDGED:
            break
        equalizer = Equalizer(channel, equalizer.prior, equalizer.noise * misjudged)
        found = equalizer.glance(spectra)
    unforeseen = _SHORT_CUT * part.gaps.min() + _UNFORESEEN * track.movement[:, None]
    decisions, track = track_and_decide(scene, part, found, track, window, channel.rotation.cfos, unforeseen)
    alike = rough and np.abs(rough[1] - decisions.alignments).max() < _NEAR
    rough = rough if alike and decisions.uncertainty < SURE and not decisions.distortion else None
    return _separated(scene, Pass(spectra, equalizer, decisions, track, found.noise, rough))


def later_pass(
    scene: Scene, channel: Channel, earlier: Decisions, track: Track, window: Integer | slice, boosts: Real
) -> Pass:
    """Decide blocks again, from the `earlier` decisions.

    A channel that was fitted to those has pulled each symbol towards its own decision. Left in, that makes
    LLRs too sure, so each user's errors are multiplied by `boosts` [K].
    """
    part, spectra = earlier.part, scene.spectra(earlier.part.blocks)
    prior = known_prior(part, track.alignments[:, :, part.blocks], earlier.excess)
    equalizer, before = Equalizer(channel, prior, channel.noise), channel.residual(spectra, earlier.sent)
    found = equalizer.equalize(equalizer.steadied(spectra, before) if earlier.uncertainty > SURE else before)
    found = _boosted(found, before, boosts)
    decisions, track = track_and_decide(
        scene, part, found, track, window, channel.rotation.cfos, 0.0, earlier
    )
    return _separated(scene, Pass(spectra, equalizer, decisions, track, found.noise), boosts)


def track_and_decide(
    scene: Scene,
    part: Allocation,
    found: Equalized,
    track: Track,
    window: Integer | slice,
    cfos: Real,
    unforeseen: Real | float = 0.0,
    earlier: Decisions | None = None,
) -> tuple[Decisions, Track]:
    """Take blocks that were equalised at `cfos` into the track's `window`, and decide them under its fit."""
    link, blocks, found = scene.link, part.blocks, audible(found)
    expected, distortion, clean = (
        track.alignments[:, :, blocks],
        earlier.distortion if earlier else None,
        found,
    )
    if distortion:
        clean = found._replace(values=found.values - distortion.added * factors(expected, part.frequencies))
    silent = earlier.silent if earlier else silences(part, found, expected[GAIN], track.silent, scene.noise)
    measured = align(part, clean, expected, silent, scene.reach)
    track = refit(link, scene.allocation, note_alignments(track, blocks, measured), window)
    decisions = decide(part, found, track.alignments[:, :, blocks], silent, distortion)
    decisions = _undistorted(scene, decisions, found, track, unforeseen)
    before, track = (
        track.disturbances[:, blocks] > 0,
        note_verdicts(track, decisions, window, link.blocks),
    )
    if (before != (track.disturbances[:, blocks] > 0)).any():
        # The alignments of disturbed blocks may have misled their neighbours'.
        track = refit(link, scene.allocation, track, window)
        decisions = decide(part, found, track.alignments[:, :, blocks], silent, decisions.distortion)
        track = note_verdicts(track, decisions, window, link.blocks)
    return decisions, note_offsets(link.model, scene.ramps, track, decisions, found, cfos)


def steady(levels: Real, freedom: int, share: float = _UNEVEN) -> int:
    """Count the leading blocks whose noise `levels` [S], each of so much `freedom`, match the first."""
    logs = np.log(levels + STILL)
    changed = np.abs(logs - logs[0]) > share + _DEVIATIONS / np.sqrt(max(freedom, 1))
    return int(changed.argmax()) or len(levels)


def _unwrapped(
    equalizer: Equalizer, part: Allocation, spectra: Complex, glance: Equalized, track: Track
) -> tuple[Equalized, tuple[Residual, Real] | None]:
    """Take off the samples that wrap around the block, if they matter.

    Rough decisions show them for the cost of one more equalising. The exact solution costs several.
    If they were sure, their residual and their alignments are returned too.
    """
    allowed, accuracy = _NEGLIGIBLE * float(equalizer.errors.mean()), _SHORT_CUT * float(part.gaps.min())
    if equalizer.carried < allowed:
        return glance, None
    if equalizer.carried * _GATHERED < MISJUDGED:
        glance, expected = audible(glance), track.alignments[:, :, part.blocks]
        silent = np.zeros(part.counts.shape, bool)
        own, variances = align(part, glance, expected, silent, 0)
        own = np.where(np.isfinite(variances[..., FROM_DATA]), own[..., FROM_DATA], own[..., FROM_PILOTS])
        rough = decide(part, glance, own, silent)
        if equalizer.carried * _GATHERED * rough.uncertainty * part.gaps.max() < max(allowed, accuracy):
            residual = equalizer.channel.residual(spectra, rough.sent)
            return equalizer.equalize(residual), (residual, own) if rough.uncertainty < SURE else None
    return equalizer.equalize(
        equalizer.channel.residual(spectra, equalizer.estimate(spectra, accuracy))
    ), None


def _undistorted(
    scene: Scene, decisions: Decisions, found: Equalized, track: Track, unforeseen: Real | float
) -> Decisions:
    for _ in range(0 if scene.link.prior is None else _DISTORTION_ROUNDS):
        if (better := undistorted(scene.link.model, decisions, found, track, unforeseen)) is None:
            break
        decisions = better
    return decisions


def _separated(scene: Scene, linear: Pass, boosts: Real | None = None) -> Pass:
    """Go past the linear equaliser, if users are so alike that it leaves decisions in doubt."""
    decisions, spectra, channel = linear.decisions, linear.spectra, linear.equalizer.channel
    if (
        scene.link.prior is None
        or linear.equalizer.noise_gains.max() < _ALIKE
        or decisions.uncertainty < SURE
    ):
        return linear
    part, alignments, excess = decisions.part, decisions.alignments, decisions.excess
    prior, noise = known_prior(part, alignments, excess), linear.equalizer.noise
    # Where only the other users keep decisions from being sure, a search does far better.
    alone = decisions.verdicts.expected.mean(axis=1) / np.maximum(linear.equalizer.noise_gains, 1) + excess
    searchable = prior.variances.shape[1] == 1 and (alone < _SEARCHABLE * part.gaps).all()
    searcher = Equalizer(channel, prior, noise) if searchable else None
    for step in range(_PROPAGATIONS):
        checkpoint()
        residual = channel.residual(spectra, decisions.sent)
        searched = (
            _searched(searcher, decisions, spectra, residual) if searcher and step < _SEARCHES else None
        )
        if searched is None and searcher and step:
            break
        searcher = searcher if searched else None
        prior = searched or extrinsic_prior(decisions, prior)
        equalizer = Equalizer(channel, blurred(prior, alignments, excess), noise)
        found = equalizer.equalize(equalizer.steadied(spectra, residual), measure_noise=False)
        found = audible(found if boosts is None else _boosted(found, residual, boosts))
        later = decide(part, found, alignments, decisions.silent, decisions.distortion)
        if later.worse_than(decisions):
            break
        before, decisions = decisions.uncertainty, _undistorted(scene, later, found, linear.track, 0.0)
        if decisions.uncertainty < SURE or (abs(decisions.uncertainty / before - 1) < _STALLED):
            break
    return replace(linear, decisions=decisions, linear=False)


def _searched(linear: Equalizer, decisions: Decisions, spectra: Complex, residual: Residual) -> Prior | None:
    """Return a tree search's posteriors, if the samples bear them out.

    Each of its windows trusts the decisions around it. Where all are as hard, they lead each other astray.
    """
    channel, part = linear.channel, decisions.part
    scales = factors(decisions.alignments, part.frequencies)
    found = search_trees(linear, part, residual, scales, decisions.soft.posterior_variances)
    assert found.means is not None
    left = channel.energies(channel.residual(spectra, found.means).left).sum()
    return (
        found if left < _BORNE_OUT * linear.damping * spectra[..., 0].size * len(channel.band.bins) else None
    )


def _boosted(found: Equalized, residual: Residual, boosts: Real) -> Equalized:
    scales, start = boosts.astype(np.float32)[:, None, None], residual.symbols
    return Equalized(start + scales * (found.values - start), scales * found.variances, found.noise)
