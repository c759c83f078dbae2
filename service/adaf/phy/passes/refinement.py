"""Later passes, which return to the intervals that stand to gain from all that the frame has shown."""

from dataclasses import replace

import numpy as np

from adaf.phy.interruption import checkpoint
from adaf.phy.passes.interval import SURE, later_pass
from adaf.phy.passes.sweep import Interval, Sweep

_PASSES = 4
_PROGRESS = 0.85  # Passes go on while each cuts the uncertainty to this share.
_MOST_PULL = 0.5


def refine(sweep: Sweep) -> Sweep:
    starts = np.cumsum([0] + [len(each.decisions.part.blocks) for each in sweep.intervals]).tolist()
    for left in range(_PASSES - 1, -1, -1):
        for index, interval in enumerate(sweep.intervals):
            if not interval.final:
                checkpoint()
                sweep = _revisited(sweep, index, starts[index], last=not left)
    return sweep


def _revisited(sweep: Sweep, index: int, start: int, *, last: bool) -> Sweep:
    """Decode an interval with the channels as now known. The result stands unless it is worse."""
    interval, coefficients = sweep.intervals[index], None
    earlier, part = interval.decisions, interval.decisions.part
    pulls = np.zeros(len(part.gaps))
    if not sweep.held:
        sweep = sweep.learned(nearby := sweep.nearest(index, interval.time))
        coefficients, leverages = sweep.predict(nearby, interval.time)
        own = np.array([each is interval.measurement for each in nearby.measurements])
        pulls = np.clip(leverages @ own / np.maximum(part.occupied.sum(axis=(1, 2)), 1), 0, _MOST_PULL)
    scene, channel = sweep.scene, sweep.channel(coefficients, interval.noise, interval.interference)
    found = later_pass(
        scene, channel, earlier, sweep.moving(part.times), scene.window(start), 1 / (1 - pulls)
    )
    if found.decisions.worse_than(earlier):
        return sweep.with_interval(index, replace(interval, final=True), sweep.track)
    final = last or sweep.held or not SURE < found.decisions.uncertainty < _PROGRESS * earlier.uncertainty
    measurement = interval.measurement if final else sweep.measurement(coefficients, sweep.evidence(found))
    interval = Interval(found.decisions, channel.taps, found.noise, interval.interference, measurement, final)
    return sweep.with_interval(index, interval, found.track)
