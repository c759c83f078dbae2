"""What the passes have made of a frame so far, and the channels that this predicts."""

from dataclasses import dataclass, replace

import numpy as np

from adaf.phy.equalization.channel import Channel
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.interference import Interference
from adaf.phy.passes.interval import Pass
from adaf.phy.passes.scene import Scene
from adaf.phy.tracking import fading
from adaf.phy.tracking.alignment import GAIN
from adaf.phy.tracking.decisions import Decisions
from adaf.phy.tracking.fading import Evidence, Measurement, Prediction, Window
from adaf.phy.tracking.observations import sound_blocks
from adaf.phy.tracking.sounding import Sounding
from adaf.phy.tracking.track import Track


@dataclass(frozen=True, eq=False)
class Interval:
    """Blocks that were decided through one channel, of `taps` [K, L, M], in so much `noise`.

    They have a `measurement` of the channels unless the pilots' served. If `final`, no later pass pays.
    """

    decisions: Decisions
    taps: Complex
    noise: float
    interference: Interference | None = None
    measurement: Measurement | None = None
    final: bool = True

    @property
    def time(self) -> float:
        return float(self.decisions.part.times.mean())


@dataclass(frozen=True, eq=False)
class Sweep:
    """The `intervals` in the order in which they were decided, and the `track` through them.

    There is a `sounding` once channels are measured again. `held` users are so alike that refitting each
    alone would blur what little tells them apart. `climbed` says that the first pass did not suffice.
    """

    scene: Scene
    track: Track
    intervals: tuple[Interval, ...] = ()
    sounding: Sounding | None = None
    held: bool = False
    climbed: bool = False

    @property
    def sounded(self) -> Sounding:
        assert self.sounding is not None
        return self.sounding

    def with_interval(self, index: int, interval: Interval, track: Track) -> "Sweep":
        intervals = (*self.intervals[:index], interval, *self.intervals[index + 1 :])
        return replace(self, intervals=intervals, track=track)

    def nearest(self, index: int, time: float) -> Window:
        """Only the pilots and the intervals about the `index`th are searched, so that time is linear in B."""
        around = self.intervals[max(index - 2 * fading.WINDOW, 0) : index + 2 * fading.WINDOW]
        measurements = [
            *self.sounded.measurements,
            *(each.measurement for each in around if each.measurement),
        ]
        return fading.nearest(self.sounded.modes, measurements, time, self.track.alignments)

    def learned(self, nearby: Window) -> "Sweep":
        """Return the sweep with the Doppler spreads that the `nearby` measurements show."""
        spreads = fading.learn_spreads(self.sounded.modes, nearby, self.track.doppler)
        return replace(self, track=replace(self.track, doppler=spreads))

    def predict(self, nearby: Window, time: float) -> Prediction:
        times = self.scene.allocation.times
        return fading.predict(self.sounded.modes, nearby, self.track.doppler, time, times[-1] - times[0])

    def channel(
        self, coefficients: Complex | None, noise: float, interference: Interference | None
    ) -> Channel:
        """Return the channel of some predicted `coefficients`, or else the one that the method found."""
        weighting, cfos = interference.weighting(1) if interference else None, self.track.cfos
        if coefficients is None:
            return self.scene.fitted_at(cfos, noise, weighting)
        gains = self.sounded.modes.gains(coefficients)
        return Channel(self.scene.band, self.sounded.paths, gains, cfos, noise=noise, weighting=weighting)

    def moving(self, times: Real) -> Track:
        """Return the track, with the movement to expect of an interval whose blocks come at `times`."""
        return replace(self.track, movement=(self.track.doppler * (times.max() - times.min() + 1)) ** 2)

    def evidence(self, found: Pass) -> Evidence:
        """Return what a pass's residual says of the channels."""
        decisions, part, (left, sent, _) = found.decisions, found.decisions.part, found.residual
        sound = sound_blocks(found.track, decisions)
        sums = found.equalizer.channel.correlate(found.residual, sound, self.sounded.paths)
        energies = np.vecdot(sent, sent).real.astype(np.float64) * sound
        unknown = np.vecdot(
            decisions.verdicts.uncertainty * part.counts * sound, np.exp(2 * found.alignments[GAIN])
        )
        level = max(found.left / (left[..., 0].size * len(self.scene.band.bins)), found.noise)
        # A transmitter's own errors all arrive along its channel.
        noise = level + decisions.excess * self.sounded.modes.powers * left.shape[1]
        return Evidence(part.blocks, sums, energies, unknown, noise, found.alignments)

    def measurement(self, used: Complex | None, evidence: Evidence) -> Measurement:
        """Measure the channels by the `evidence` that the `used` coefficients have left."""
        modes = self.sounded.modes
        return fading.measure_channel(
            modes, modes.start if used is None else used, evidence, self.scene.allocation.times
        )

    def doppler(self) -> tuple[Real, Real]:
        """Return the rate at which each user's channel turns, and its spread, both in radians a block."""
        spreads, channels = self.track.doppler, []
        if not spreads.any():
            return spreads, spreads
        for index, interval in enumerate(self.intervals):
            checkpoint()
            if not index or len(self.intervals) >= fading.WINDOW:
                nearby = self.nearest(index, interval.time)
            found = self.predict(nearby, interval.time).coefficients
            channels.append(
                np.take_along_axis(found.reshape(len(found), -1), self.sounded.modes.strongest, 1)
            )
        times = np.array([each.time for each in self.intervals])
        sizes, order = np.array([len(each.decisions.part.blocks) for each in self.intervals]), times.argsort()
        return fading.doppler(np.array(channels)[order], times[order], sizes[order], spreads)
