"""Detects a frame while following its users' channels, outwards from the pilots.

The frame is cut into stretches over which the channels and the interference hold still: one for a still
frame, or one a block for a fast user. Each is equalised with the channels that the others predict, and its
decisions then measure them again. Later passes repeat that with all measurements in hand.
"""

from functools import lru_cache

import numpy as np

from adaf.phy.detection.band import Band, Spectra
from adaf.phy.detection.channel import Channel, Residual, inner
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import QUIETEST, Equalized, Equalizer
from adaf.phy.detection.fading import Estimate, Evidence, Fading
from adaf.phy.detection.modes import Modes
from adaf.phy.detection.paths import Paths
from adaf.phy.detection.prefixes import step_evidence
from adaf.phy.detection.separation import MISJUDGED, SURE, boosted, equalize_afresh, propagate
from adaf.phy.detection.sounding import distrust_pilots, hear_pilots
from adaf.phy.detection.stretches import Stretch
from adaf.phy.numerics.arrays import Complex, Integer, Real, any_along, power
from adaf.phy.numerics.interference import Interference
from adaf.phy.records import ChannelPrior

_LONGEST = 32  # Blocks in a stretch, which bounds the memory in use.
# Within a stretch the residual's level may differ by this share, and by so many deviations of chance.
_UNEVEN, _DEVIATIONS = 0.25, 4
_WRAPPED = 3  # The wrapped samples' share of a block's power varies by about this factor.
_BLUR = 0.15  # Movement within a stretch may add this share to the noise.
_FAR = 0.3  # A turn of this many radians over the frame is more than its first pilots can bridge.
_MOVED = 0.4  # A residual of which errors of the channels explain this share is no interferer.
# Movement does not raise the noise so many times from one stretch to the next, or leave this share of the
# users' power unexplained beside their pilots.
_ABRUPT, _FASTEST = 10, 0.25
_STILL = 1e-4  # Movement under this share of the frame's power harms no constellation.
_PASSES, _ATTEMPTS = 5, 4
# Channels are not refitted above the first noise gain, or above the second with this much doubt.
_INSEPARABLE, _TANGLED, _UNSURE = 40.0, 8.0, 0.1
_PROGRESS = 0.85  # Passes go on while each cuts the doubt to this share.
# A stretch is measured again if that may take this share off its errors. At least the second share of a
# change in the decisions is taken to reach them.
_WORTHWHILE, _LEAST_REACH = 0.005, 0.05
_ENOUGH_SYMBOLS = 2000  # Of each user, for a CFO within blocks that guides the first pass.
_SETTLED = 5  # After so many measurements, the Doppler spreads are learned from every other one.
_NOISIER = 1.15  # Pilots with this many times the data's noise have been hit by something.
KEPT_SYSTEMS = 1 << 23  # So many values of the first pass's systems are kept for the second.
_MOST_PULL = 0.5
_LET_THROUGH = 1.2  # A stretch is decoded again if interference has multiplied its noise by this.


class Tracker:
    """Building one detects `blocks` of the frame [B, N, M], into `decisions`."""

    def __init__(self, decisions: Decisions, prior: ChannelPrior, frame: Complex, blocks: Integer) -> None:
        link = decisions.link
        self._decisions, self._antennas, self._band = decisions, frame.shape[2], Band(link.model, link.cfos)
        self._times, self._places = decisions.poses.times, len(self._band.bins) * frame.shape[2]
        modes = Modes(link, prior, decisions.bands, decisions.poses.frequencies)
        self._paths = Paths(self._band, modes.taps, modes.ranks, link.taps)
        self.fading = Fading(modes, self._times, decisions.poses.current)
        self.stretches: list[Stretch] = []
        self._held = False  # Whether the channels stay as the pilots' joint fit gave them.
        self._crowding, self._room = prior.crowding, KEPT_SYSTEMS
        self._spectra, self._unmeasured = Spectra(self._band, frame), _ENOUGH_SYMBOLS

        pilots = self._spectra.of(link.blocks)
        self._sounded: Channel | None = hear_pilots(
            decisions, self.fading, self._paths, pilots, prior.crowding
        )
        waiting = any_along(decisions.piloted, 0)
        waiting[link.blocks] = False
        rest = blocks[(waiting | decisions.counts.any(axis=0))[blocks]]
        # A channel that moves is best known near any pilots. One that holds still is taken in one sweep.
        moving = self.fading.spreads.max() * np.ptp(self._times) > _FAR
        near = self._times[link.blocks if moving else link.blocks[:1]]
        self._advance(rest[np.argsort(np.abs(self._times[rest, None] - near).min(axis=1), kind="stable")])
        before = np.inf
        for left in range(_PASSES - 2, -1, -1) if self.stretches else ():
            doubt = decisions.uncertainty(rest)
            misspaced = decisions.poses.reconciled.stretch is not None and before == np.inf
            improving = left > 0 and SURE < doubt < _PROGRESS * before
            measured = [self._revisit(each, improving, must_measure=misspaced) for each in self.stretches]
            if not any(measured):
                break
            before = doubt
        quietest = min((stretch.noise for stretch in self.stretches), default=np.inf)
        decisions.poses.pilots_misfit = bool(link.noise[0] > _NOISIER * quietest)

    def hear_prefixes(self, prefixes: Complex) -> None:
        """Let the `prefixes`, as in `Framed`, say where the phase has stepped, and by how much."""
        times = np.array([stretch.time for stretch in self.stretches])

        @lru_cache(maxsize=1)
        def taps(stretch: Stretch) -> Complex:
            assert stretch.gains is not None
            return self._paths.modes.mT @ stretch.gains

        def taps_at(block: int) -> Complex:
            return taps(self.stretches[np.abs(times - self._times[block]).argmin()])

        if self.stretches:
            self._decisions.poses.step_evidence = step_evidence(
                self._decisions, taps_at, self._paths.centres, prefixes
            )

    def _advance(self, waiting: Integer) -> None:
        """Make the first pass, which also cuts the stretches."""
        span, last = (
            float(_LONGEST),
            Stretch(waiting[:0], 0.0, 0, max(self._decisions.link.noise[0], QUIETEST)),
        )
        while len(waiting):
            times = self._times[waiting[:_LONGEST]]
            extent = np.maximum.accumulate(times) - np.minimum.accumulate(times)
            blur = self.fading.powers @ self.fading.spreads**2 / 12 * extent * (extent + 2)
            blocks = waiting[: max(np.sum((extent < span) & (blur <= _BLUR * max(last.noise, _STILL))), 1)]
            slot = len(self.fading.measurements)
            last = Stretch(blocks, self._times[blocks].mean(), slot, last.noise, last.interference)
            self._discover(last, len(waiting))
            self.stretches.append(last)
            if slot < _SETTLED or slot % 2:
                self.fading.learn(last.time)
            span = 2 * span if len(last.blocks) == len(blocks) else len(last.blocks)
            waiting = waiting[len(last.blocks) :]

    def _discover(self, stretch: Stretch, waiting: int) -> None:
        """Decode a new stretch of the `waiting` blocks, cut short where the residual changes."""
        decisions = self._decisions
        fitted = not (self.stretches or self.fading.spreads.any() or decisions.link.model.beside_data)
        estimate = self.fading.start if fitted else self._estimate(stretch)
        gradual = _ABRUPT * stretch.noise + (0 if self.stretches else _FASTEST * self.fading.powers.sum())
        for attempt in range(_ATTEMPTS):
            channel = self._channel(stretch, estimate)
            found, residual = self._decode(stretch, channel, first=not (self.stretches or attempt))
            blocks, left = stretch.blocks, channel.energies(residual.left).sum()
            evidence = self._evidence(stretch, channel, residual, left)
            if (
                (self._held and not self.stretches)
                or attempt == _ATTEMPTS - 1
                or decisions.lost[:, blocks].all()
                or (stretch.interference is None and decisions.uncertainty(blocks) < SURE)
            ):
                break
            # Decisions follow an interferer near their user. They hide its direction, and make it pass for
            # movement. So it is first nulled as the samples themselves show it: the loudest thing in them.
            if not attempt and stretch.noise > gradual and self._null_loudest(stretch, channel):
                continue
            # A channel that has moved looks like an interferer, but follows the users' own symbols.
            places = len(blocks) * len(self._band.bins)
            explained, chance = self.fading.explained(evidence.sums, evidence.energies.sum(axis=1), places)
            if explained < left * max(_MOVED, 2 * chance):
                if not self._whiten(stretch, channel, residual.left):
                    break
            elif attempt < _ATTEMPTS - 2:
                self.fading.record(stretch.slot, estimate, evidence)
                self.fading.learn(stretch.time)
                estimate = self.fading.at(stretch.time)
            else:
                break
        if self._unmeasured > 0 and len(blocks) < waiting:
            count = -(-self._unmeasured // len(decisions.cell.bins))
            decisions.measure_within(blocks[:count], channel.cfos, found.first(count))
            self._unmeasured -= int(decisions.counts[:, blocks[:count]].sum(axis=1).min())
        if not self.stretches:
            distrust_pilots(decisions, self.fading, blocks, self._antennas)
        self.fading.record(stretch.slot, estimate, evidence)

    def _decode(self, stretch: Stretch, channel: Channel, *, first: bool) -> tuple[Equalized, Residual]:
        """Decide the stretch's blocks from nothing, and keep those that fit as the first does."""
        decisions, blocks, spectra = self._decisions, stretch.blocks, self._spectra.of(stretch.blocks)
        equalizer, found = equalize_afresh(decisions, channel, blocks, spectra, self.fading.powers)
        self._room -= equalizer.systems.size
        stretch.systems = equalizer.systems if self._room > 0 else None
        # What no symbols explain shows most changes before anything is decided. Wrapped samples blur it.
        levels = found.noise + _WRAPPED * channel.wrapped_share * self.fading.powers.sum()
        count = self._steady(levels, self._places - len(decisions.bands) * len(self._band.bins))
        blocks, spectra, found = blocks[:count], spectra[:count], found.first(count)
        decisions.update(blocks, found)
        equalizer, found = propagate(decisions, equalizer, blocks, spectra) or (equalizer, found)
        residual = channel.residual(spectra, decisions.sent(blocks, lost_too=True))
        if first and self._too_alike(equalizer, blocks, found):
            self._held = True
        elif count > 1:
            lost = decisions.lost[:, blocks]
            count = int((lost & ~lost[:, :1]).any(axis=0).argmax()) or count
            count = self._steady(inner(residual.left, residual.left)[:count] / self._places, self._places)
        if count < len(blocks):
            decisions.forget(blocks[count:])
            blocks, found, residual = blocks[:count], found.first(count), residual.of(slice(count))
            decisions.update(blocks, found)
        stretch.blocks, stretch.time = blocks, self._times[blocks].mean()
        stretch.noise = max(float(found.noise.mean()), QUIETEST)
        return found, residual

    def _revisit(self, stretch: Stretch, may_measure: bool, *, must_measure: bool) -> bool:
        """Decode a stretch with the channels as now known, and say whether it has measured them again."""
        decisions, blocks, spectra = self._decisions, stretch.blocks, self._spectra.of(stretch.blocks)
        self.fading.learn(stretch.time)
        estimate = self._estimate(stretch)
        channel = self._channel(stretch, estimate)
        stretch.gains, stretch.strongest = estimate.gains, self.fading.strongest(estimate.coefficients)
        # The refit has pulled each symbol towards its own decision; left in, that makes LLRs too sure.
        places = np.maximum(np.count_nonzero(decisions.occupied[:, blocks], axis=(1, 2)), 1)
        pulls = np.clip(estimate.leverages[:, stretch.slot] / places, 0, _MOST_PULL)
        equalizer = Equalizer(channel, decisions.prior(blocks, pilots_known=True), stretch.systems)
        stretch.systems = None
        before = channel.residual(spectra, decisions.sent(blocks, lost_too=True))
        unsure = decisions.uncertainty(blocks) > SURE
        found = equalizer.equalize(equalizer.steadied(spectra, before) if unsure else before)
        decisions.update(blocks, boosted(found, before, 1 / (1 - pulls)))
        stretch.noise = max(float(found.noise.mean()), QUIETEST)
        # The first equalising stops short, and so leaves a part of each CFO in its errors.
        decisions.measure_within(blocks, channel.cfos, found)
        propagate(decisions, equalizer, blocks, spectra, 1 / (1 - pulls))
        if not (may_measure or must_measure):
            return False
        sent = decisions.sent(blocks, lost_too=True)
        gained = power(sent - before.symbols).sum(axis=(1, 2)) / places * max(pulls.sum(), _LEAST_REACH)
        if not must_measure and (gained < _WORTHWHILE * decisions.expected[:, blocks].mean(axis=1)).all():
            return False
        residual = channel.residual(spectra, sent)
        evidence = self._evidence(stretch, channel, residual, channel.energies(residual.left).sum())
        self.fading.record(stretch.slot, estimate, evidence)
        return True

    def _too_alike(self, equalizer: Equalizer, blocks: Integer, found: Equalized) -> bool:
        """Say whether the users' channels are still, and so nearly the same that they cannot be refitted."""
        link, unsure = self._decisions.link, self._decisions.uncertainty(blocks) > _UNSURE
        return bool(
            equalizer.noise_gains.max() > (_TANGLED if unsure else _INSEPARABLE)
            and found.noise.max() < MISJUDGED * link.noise[0]
            and not link.model.beside_data
        )

    def _estimate(self, stretch: Stretch) -> Estimate:
        """Refitting each user alone would blur what little tells such users apart."""
        estimate = self.fading.at(stretch.time)
        return self.fading.start._replace(leverages=0 * estimate.leverages) if self._held else estimate

    def _steady(self, levels: Real, freedom: int) -> int:
        """Count the leading blocks whose noise `levels` [S], each of so much `freedom`, match the first."""
        logs = np.log(levels + _STILL)
        changed = np.abs(logs - logs[0]) > _UNEVEN + _DEVIATIONS / np.sqrt(max(freedom, 1))
        return int(changed.argmax()) or len(levels)

    def _whiten(self, stretch: Stretch, channel: Channel, left: Complex) -> bool:
        """Look for interference in the residual, and say whether the stretch is worth decoding again."""
        before, found = stretch.interference, Interference.among(self._band.rows(left))
        stretch.interference = found = found and found.beyond(self._band.rows(channel.outside(left)))
        if found is None:
            return before is not None
        # What counts is how much of it the last weighting let through.
        return (
            found.weighting_gain(before) > _LET_THROUGH and self._decisions.uncertainty(stretch.blocks) > SURE
        )

    def _null_loudest(self, stretch: Stretch, channel: Channel) -> bool:
        """Null the samples' strongest direction, if it is no user's."""
        spectra = self._spectra.of(stretch.blocks)
        found = Interference.among(self._band.rows(spectra))
        found = found and Interference(found.directions[:1], found.levels[:1], found.noise)
        found = found and found.beyond(self._band.rows(channel.outside(spectra)))
        stretch.interference = found or stretch.interference
        return found is not None

    def _evidence(self, stretch: Stretch, channel: Channel, residual: Residual, left: float) -> Evidence:
        """`left` is the residual's energy under the weighting."""
        decisions, blocks = self._decisions, stretch.blocks
        sound, level = decisions.sound(blocks), left / (len(blocks) * self._places)
        energies = np.vecdot(residual.symbols, residual.symbols).real.astype(np.float64) * sound
        # A transmitter's own errors all arrive along its channel.
        noise = max(level, stretch.noise) + decisions.excess * self.fading.powers * self._antennas
        return Evidence(blocks, channel.correlate(residual, sound), energies, decisions.doubt(blocks), noise)

    def _channel(self, stretch: Stretch, estimate: Estimate) -> Channel:
        gap, poses = np.ptp(self._times[stretch.blocks]) + 1, self._decisions.poses
        poses.movement, poses.doppler = (self.fading.spreads * gap) ** 2, self.fading.spreads
        sounded, self._sounded = self._sounded, None
        if sounded and estimate is self.fading.start and sounded.cfos is poses.reconciled.cfos:
            return sounded
        weighting = None if stretch.interference is None else stretch.interference.weighting(1)
        # A channel that is refitted to the data has far smaller errors.
        crowding = self._crowding if estimate.gains is self.fading.start.gains else None
        return Channel(self._paths, poses.reconciled.cfos, estimate.gains, stretch.noise, weighting, crowding)
