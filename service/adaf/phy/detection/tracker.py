"""Detects a frame while following its users' channels, outwards from the pilots.

The frame is cut into stretches over which the channels and the interference hold still: one for a still
frame, or one a block for a fast user. Each is equalised with the channels that the others predict, and its
decisions then measure them again. Later passes repeat that with all measurements in hand.
"""

from dataclasses import dataclass

import numpy as np

from adaf.phy.detection.band import Band
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import QUIETEST, Channel, Equalized, Prior, energies
from adaf.phy.detection.fading import CAUTION, Estimate, Fading
from adaf.phy.detection.links import ChannelPrior
from adaf.phy.detection.misfit import misfit_table
from adaf.phy.detection.modes import Modes
from adaf.phy.detection.sounding import distrust_pilots, hear_pilots
from adaf.phy.detection.tree_search import search_trees
from adaf.phy.numerics.arrays import Complex, Integer, Real, any_along, power
from adaf.phy.numerics.interference import Interference

_LONGEST = 32  # Blocks in a stretch, which bounds the memory in use.
# Within a stretch the residual's level may differ by this share, and movement add this share to the noise.
_UNEVEN, _BLUR = 0.25, 0.15
_FAR = 0.3  # A turn of this many radians over the frame is more than its first pilots can bridge.
_MOVED = 0.4  # A residual of which errors of the channels explain this share is no interferer.
_STILL = 1e-4  # Movement under this share of the frame's power harms no constellation.
_ENOUGH = 3
_PASSES, _ATTEMPTS, _PROPAGATIONS = 5, 4, 6
# Decisions are sure once their mean posterior variance is under this share of a squared half gap.
_SURE = 2e-3
# Expectation propagation pays where nulling the others multiplies a user's noise by more than this.
_ALIKE = 1.4
# Channels are not refitted above the first noise gain, or above the second with this much doubt.
_INSEPARABLE, _TANGLED, _UNSURE = 40.0, 8.0, 0.1
# A search takes over where each user alone would have an error variance under this many squared half gaps.
_SEARCHABLE, _SEARCHES = 0.05, 2
_ACCURACY = 0.02  # The error variance that the equaliser's short cut may add, in squared half gaps.
_PROGRESS = 0.85  # Passes go on while each cuts the doubt to this share.
_LOUD = 4  # A block with this many times the power that its pilots promise gets a wider prior.
_MISJUDGED = 3  # A stretch is equalised again if its noise is this factor from what was assumed.
_LET_THROUGH = 1.2  # It is decoded again if interference has multiplied its noise by this.


@dataclass(eq=False)
class Stretch:
    """Blocks with one channel, at one `time`. `slot` is their measurement's place in the `Fading`."""

    blocks: Integer
    time: float
    slot: int
    noise: float
    interference: Interference | None = None
    witnesses: Complex | None = None


class Tracker:
    """Building one detects `blocks` of the frame [B, N, M], into `decisions`."""

    def __init__(self, decisions: Decisions, prior: ChannelPrior, frame: Complex, blocks: Integer) -> None:
        link = decisions.link
        self._decisions, self._frame, self._band = decisions, frame, Band(link.model, link.cfos)
        self._times = decisions.poses.times
        self._gaps = np.array([misfit_table(each).half_gap ** 2 for each in decisions.modulations])
        self._accuracy = _ACCURACY * self._gaps.min()
        modes = Modes(link, prior, any_along(decisions.occupied, 1), decisions.poses.frequencies)
        self.fading = Fading(modes, link.taps, self._times, decisions.poses.current)
        self.stretches: list[Stretch] = []
        self._held = False  # Whether the channels stay as the pilots' joint fit gave them.
        self._spectra_of: tuple[Integer, Complex] | None = None

        hear_pilots(decisions, self.fading, self._band, frame, prior.crowding)
        pure = link.blocks[~decisions.grid.data[:, link.blocks].any(axis=(0, 2))]
        rest = np.setdiff1d(blocks, pure)
        rest = rest[decisions.occupied[:, rest].any(axis=(0, 2))]
        # A channel that moves is best known near any pilots. One that holds still is taken in one sweep.
        moving = self.fading.spreads.max() * np.ptp(self._times) > _FAR
        near = self._times[link.blocks if moving else link.blocks[:1]]
        self._advance(rest[np.argsort(np.abs(self._times[rest, None] - near).min(axis=1), kind="stable")])
        before = np.inf
        for left in range(_PASSES - 2, -1, -1) if self.stretches else ():
            doubt = self._doubt(rest)
            improving = _SURE < doubt < _PROGRESS * before
            misspaced = decisions.poses.reconciled.stretch is not None and before == np.inf
            again = left > 0 and (improving or misspaced)
            self._revisit(measure=again)
            if not again:
                break
            before = doubt

    def measured_spreads(self) -> Real:
        """Return the users' Doppler spreads, in radians a block.

        With enough stretches, the channels' own change from each to the next is the best measure.
        """
        if len(self.stretches) < _ENOUGH or not self.fading.spreads.any():
            return self.fading.spreads / CAUTION
        _, channels, times = self._history()
        energies = power(channels).sum(axis=2, dtype=np.float64)
        likeness = np.abs(np.vecdot(channels[:-1], channels[1:])) / (
            np.sqrt(energies[:-1] * energies[1:]) + 1e-30
        )
        changes = -2 * np.log(np.clip(likeness, 1e-3, 1)).sum(axis=0)
        spreads: Real = np.sqrt(changes / (np.sum(np.diff(times) ** 2) + 1e-9)) * (self.fading.spreads > 0)
        return spreads

    def mean_shifts(self) -> Real:
        """Return the rate at which each user's channel itself turns, in radians a block."""
        if len(self.stretches) < 2 or not self.fading.spreads.any():
            return np.zeros(len(self.fading.spreads))
        weights, channels, times = self._history()
        phases = np.cumsum(np.angle(np.vecdot(channels[:-1], channels[1:])), axis=0)
        times -= weights @ times / weights.sum()
        shifts: Real = (weights * times)[1:] @ phases / (weights @ times**2 + 1e-9)
        return shifts

    def _history(self) -> tuple[Integer, Complex, Real]:
        """Return the stretches' lengths, witnesses and times, in order of time."""
        ordered = sorted(self.stretches, key=lambda stretch: stretch.time)
        return (
            np.array([len(each.blocks) for each in ordered]),
            np.array([each.witnesses for each in ordered]),
            np.array([each.time for each in ordered]),
        )

    def _advance(self, waiting: Integer) -> None:
        """Make the first pass, which also cuts the stretches."""
        decisions, span = self._decisions, float(_LONGEST)
        last = Stretch(waiting[:0], 0.0, 0, max(decisions.link.noise[0], QUIETEST))
        while len(waiting):
            times = self._times[waiting[:_LONGEST]]
            extent = np.maximum.accumulate(times) - np.minimum.accumulate(times)
            blur = self.fading.powers @ self.fading.spreads**2 / 12 * extent * (extent + 2)
            blocks = waiting[: max(np.sum((extent < span) & (blur <= _BLUR * max(last.noise, _STILL))), 1)]
            last = Stretch(
                blocks,
                self._times[blocks].mean(),
                len(self.fading.measurements),
                last.noise,
                last.interference,
            )
            self._discover(last)
            self.stretches.append(last)
            self.fading.learn(last.time)
            span = 2 * span if len(last.blocks) == len(blocks) else len(last.blocks)
            waiting = waiting[len(last.blocks) :]

    def _discover(self, stretch: Stretch) -> None:
        """Decode a new stretch, cut short where the residual says that something has changed."""
        decisions, blocks = self._decisions, stretch.blocks
        fitted = not (self.stretches or self.fading.spreads.any() or decisions.link.model.beside_data)
        estimate = self.fading.start if fitted else self._estimate(stretch)
        for attempt in range(_ATTEMPTS):
            channel, spectra = self._channel(stretch, estimate), self._spectra(blocks)
            found = self._equalize_afresh(channel, blocks, spectra)
            decisions.update(blocks, found)
            found = self._propagate(channel, blocks, spectra) or found
            left = channel.residual(spectra, decisions.sent(blocks, lost_too=True))
            if not self.stretches and not attempt and self._too_alike(channel, blocks, found):
                self._held = True
                break
            if (count := self._alike(blocks, left)) < len(blocks):
                decisions.forget(blocks[count:])
                blocks, left = blocks[:count], left[:, :count]
                found = Equalized(found.values[:, :count], found.variances[:, :count], found.noise[:count])
                decisions.update(blocks, found)
            stretch.blocks, stretch.noise = blocks, max(float(found.noise.mean()), QUIETEST)
            if (
                attempt == _ATTEMPTS - 1
                or decisions.lost[:, blocks].all()
                or (stretch.interference is None and self._doubt(blocks) < _SURE)
            ):
                break
            sent = decisions.sent(blocks)
            strengths, total = power(sent).sum(axis=(1, 2), dtype=np.float64), channel.level(left) * left.size
            # A channel that has moved looks like an interferer, but follows the users' own symbols.
            explained, chance = self.fading.explained(
                channel.correlate(left, sent), strengths, left[..., 0].size
            )
            if explained < total * max(_MOVED, 2 * chance):
                if not self._whiten(stretch, channel, left):
                    break
            elif attempt < 2:
                stretch.time = self._times[blocks].mean()
                self._measure(stretch, channel, estimate, left)
                self.fading.learn(stretch.time)
                estimate = self.fading.at(stretch.time)
            else:
                break
        stretch.time = self._times[blocks].mean()
        decisions.measure_within(blocks, channel.cfos, found)
        if not self.stretches:
            shares = power(decisions.distortion.added[:, blocks]).mean(axis=(1, 2)) + decisions.excess
            distrust_pilots(decisions, self.fading, shares, left.shape[2])
        self._measure(stretch, channel, estimate, left)

    def _revisit(self, *, measure: bool) -> None:
        decisions = self._decisions
        for stretch in self.stretches:
            if len(self.fading.measurements) > 2:
                self.fading.learn(stretch.time)
            blocks, estimate = stretch.blocks, self._estimate(stretch)
            channel, spectra = self._channel(stretch, estimate), self._spectra(blocks)
            start = decisions.sent(blocks, lost_too=True)
            stretch.witnesses = self.fading.witnesses(estimate.coefficients)
            # The refit has pulled each symbol towards its own decision; left in, that makes LLRs too sure.
            places = np.maximum(decisions.occupied[:, blocks].sum(axis=(1, 2)), 1)
            pull = estimate.leverages[:, stretch.slot] / places
            boost = (1 / (1 - np.clip(pull, 0, 0.5))).astype(np.float32)[:, None, None]
            prior = decisions.prior(blocks, pilots_known=True)
            found = channel.equalize(channel.residual(spectra, start), start, prior)
            decisions.update(
                blocks,
                Equalized(start + boost * (found.values - start), boost * found.variances, found.noise),
            )
            stretch.noise = max(float(found.noise.mean()), QUIETEST)
            # The first equalising stops short, and so leaves a part of each CFO in its errors.
            decisions.measure_within(blocks, channel.cfos, found)
            self._propagate(channel, blocks, spectra, prior, boost)
            if measure:
                self._measure(
                    stretch,
                    channel,
                    estimate,
                    channel.residual(spectra, decisions.sent(blocks, lost_too=True)),
                )

    def _equalize_afresh(self, channel: Channel, blocks: Integer, spectra: Complex) -> Equalized:
        # Data far louder than their pilots would otherwise be taken for noise.
        heard = float(power(self._frame[blocks[0]]).mean()) * self._band.size
        prior = self._decisions.prior(blocks, pilots_known=False)
        excess = heard / (self.fading.powers @ prior.variances[:, 0].sum(axis=1) + 1e-30)
        if excess > _LOUD:
            prior = self._decisions.prior(blocks, pilots_known=False, scale=excess)
        for tries_left in (2, 1, 0):
            start = channel.estimate(spectra, prior, self._accuracy)
            found = channel.equalize(
                spectra if start is prior.means else channel.residual(spectra, start), start, prior
            )
            noise = max(float(found.noise[0]), QUIETEST)
            # The assumed noise matters only where the equaliser trades it against the other users.
            if (
                not tries_left
                or 1 / _MISJUDGED < noise / channel.noise < _MISJUDGED
                or found.variances[:, 0].mean() * channel.noise < 1e-3 * noise
            ):
                break
            channel.assume(noise)
        return found

    def _propagate(
        self,
        channel: Channel,
        blocks: Integer,
        spectra: Complex,
        prior: Prior | None = None,
        boost: Real | float = 1.0,
    ) -> Equalized | None:
        """Go past the linear equaliser, if users are so alike that it leaves decisions in doubt."""
        decisions, found = self._decisions, None
        if self._doubt(blocks) < _SURE or channel.noise_gains.max() < _ALIKE:
            return None
        prior = linear = prior or decisions.prior(blocks, pilots_known=True)
        # Where only the other users keep decisions from being sure, a search does far better.
        alone = decisions.expected[:, blocks].mean(axis=1) / channel.noise_gains + decisions.excess
        searching = (
            linear.variances.shape[1] == 1
            and not decisions.precoded.any()
            and (alone < _SEARCHABLE * self._gaps).all()
        )
        for _ in range(_SEARCHES if searching else _PROPAGATIONS):
            start = decisions.sent(blocks, lost_too=True)
            left = channel.residual(spectra, start)
            prior = (
                search_trees(decisions, channel, blocks, left, linear)
                if searching
                else decisions.propagate(blocks, prior)
            )
            found = channel.equalize(left, start, decisions.blurred(blocks, prior), measure_noise=False)
            found = Equalized(start + boost * (found.values - start), boost * found.variances, found.noise)
            decisions.update(blocks, found, align=False)
            if self._doubt(blocks) < _SURE:
                break
        return found

    def _too_alike(self, channel: Channel, blocks: Integer, found: Equalized) -> bool:
        """Say whether the users' channels are still, and so nearly the same that they cannot be refitted."""
        link = self._decisions.link
        return bool(
            channel.noise_gains.max() > (_TANGLED if self._doubt(blocks) > _UNSURE else _INSEPARABLE)
            and found.noise.max() < _MISJUDGED * link.noise[0]
            and not link.model.beside_data
        )

    def _estimate(self, stretch: Stretch) -> Estimate:
        """Refitting each user alone would blur what little tells such users apart."""
        estimate = self.fading.at(stretch.time)
        return self.fading.start._replace(leverages=0 * estimate.leverages) if self._held else estimate

    def _alike(self, blocks: Integer, left: Complex) -> int:
        """Count the leading blocks that fit as the first does."""
        levels, lost = np.log(energies(left) + _STILL * left[:, 0].size), self._decisions.lost[:, blocks]
        tolerance = _UNEVEN + 4 / np.sqrt(left[:, 0].size)
        changed = (np.abs(levels - levels[0]) > tolerance) | (lost & ~lost[:, :1]).any(axis=0)
        return int(np.argmax(changed)) or len(blocks)

    def _whiten(self, stretch: Stretch, channel: Channel, left: Complex) -> bool:
        """Look for interference in the residual, and say whether the stretch is worth decoding again."""
        before = stretch.interference
        found = Interference.among(left.reshape(-1, left.shape[2]))
        if found is not None:
            found = found.beyond(channel.outside(left).reshape(-1, left.shape[2]))
        stretch.interference = found
        if found is None:
            return before is not None
        # What counts is how much of it the last weighting let through.
        passed = found.weighting_gain(before)
        return passed > _LET_THROUGH and self._doubt(stretch.blocks) > _SURE

    def _measure(self, stretch: Stretch, channel: Channel, estimate: Estimate, left: Complex) -> None:
        decisions, blocks = self._decisions, stretch.blocks
        sent = decisions.sent(blocks) * decisions.sound(blocks)[..., None]
        strengths = power(sent).sum(axis=2, dtype=np.float64)
        # A transmitter's own errors all arrive along its channel.
        own = decisions.excess * self.fading.powers * left.shape[2]
        noise = max(channel.level(left), stretch.noise) + own
        sums = channel.correlate(left, sent)
        self.fading.record(stretch.slot, blocks, estimate, sums, strengths, decisions.doubt(blocks), noise)

    def _channel(self, stretch: Stretch, estimate: Estimate) -> Channel:
        gap = np.ptp(self._times[stretch.blocks]) + 1
        poses = self._decisions.poses
        poses.movement, poses.doppler = (self.fading.spreads * gap) ** 2, self.fading.spreads
        weighting = None if stretch.interference is None else stretch.interference.weighting(1)
        return Channel(self._band, poses.reconciled.cfos, estimate.taps, stretch.noise, weighting)

    def _spectra(self, blocks: Integer) -> Complex:
        if self._spectra_of is None or self._spectra_of[0] is not blocks:
            self._spectra_of = blocks, self._band.spectra(self._frame[blocks])
        return self._spectra_of[1]

    def _doubt(self, blocks: Integer) -> float:
        """Return the least sure user's mean posterior variance, in squared half gaps."""
        decisions = self._decisions
        counts = np.maximum(decisions.grid.data[:, blocks].sum(axis=(1, 2)), 1)
        return float((decisions.doubts[:, blocks].sum(axis=(1, 2)) / (counts * self._gaps)).max())
