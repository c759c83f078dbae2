"""A Kalman filter and smoother for a level and its rate, both of which may wander."""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Real
from adaf.phy.numerics.jit import kernel

SKIPPED, FOLLOWED, STEPPED = range(3)  # What was done with a measurement.
_UNKNOWN = 1e4  # The variance of a level of which nothing is known.
_LOADING, _LEAST_VARIANCE = 1e-9, 1e-20  # They keep an exactly known state's covariance invertible.


class State(NamedTuple):
    level: float
    rate: float
    level_variance: float
    covariance: float
    rate_variance: float


class Motion(NamedTuple):
    """The variances that a unit of time adds to the level and to the rate."""

    wander: float
    drift: float


class Path(NamedTuple):
    """For each measurement, the `actions` taken, its unwrapped value in `targets`, and the `levels` after."""

    actions: Real
    targets: Real
    levels: Real


WIDTH = len(State._fields)


@kernel
def get(states: Real, row: int) -> State:
    own = states[row]
    return State(own[0], own[1], own[2], own[3], own[4])


@kernel
def put(states: Real, row: int, state: State) -> None:
    for entry in range(WIDTH):
        states[row, entry] = state[entry]


@kernel
def predict(state: State, elapsed: float, motion: Motion) -> State:
    level, rate, aa, ab, bb = state
    aa += elapsed * (2 * ab + elapsed * bb + motion.wander + motion.drift * elapsed * elapsed / 3)
    ab += elapsed * (bb + motion.drift * elapsed / 2)
    return State(level + elapsed * rate, rate, aa, ab, bb + motion.drift * elapsed)


@kernel
def update(state: State, value: float, variance: float, stepped: bool) -> State:
    level, rate, aa, ab, bb = state
    aa += _UNKNOWN * stepped
    total, error = aa + variance, value - level
    kept = variance / total
    return State(
        value - error * kept, rate + error * ab / total, aa * kept, ab * kept, max(bb - ab * ab / total, 0.0)
    )


@kernel
def smooth(
    times: Real, variances: Real, motion: Motion, start: State, path: Path, out: tuple[Real, Real]
) -> float:
    """Run one `path` [B, S] forwards, then back (Rauch-Tung-Striebel), and return its mean rate.

    `out` takes each block's level, and the step into it.
    """
    (blocks, kinds), (levels, steps) = variances.shape, out
    before, after = np.empty((blocks, WIDTH)), np.empty((blocks, WIDTH))
    state, first, last = start, -1, 0
    for b in range(blocks):
        state = predict(state, times[b] - times[max(b - 1, 0)], motion)
        put(before, b, state)
        for kind in range(kinds - 1, -1, -1):
            action, value = path.actions[b, kind], path.targets[b, kind]
            if action == STEPPED:
                level, rate, aa, ab, bb = get(before, b)
                put(before, b, State(level, rate, aa + _UNKNOWN, ab, bb))
                steps[b] = value - state.level if first >= 0 else 0.0
            if action != SKIPPED:
                state = update(state, value, variances[b, kind], action == STEPPED)
                first, last = b if first < 0 else first, b
        put(after, b, state)
    level, rate, summed = state.level, state.rate, 0.0
    levels[-1] = level
    for b in range(blocks - 2, -1, -1):
        elapsed, foreseen, own = times[b + 1] - times[b], get(before, b + 1), get(after, b)
        if b < first:
            level -= elapsed * rate
        else:
            aa, ab = foreseen.level_variance * (1 + _LOADING) + _LEAST_VARIANCE, foreseen.covariance
            bb, later = foreseen.rate_variance * (1 + _LOADING) + _LEAST_VARIANCE, rate
            off_level, off_rate, determinant = level - foreseen.level, rate - foreseen.rate, aa * bb - ab * ab
            pull = (bb * off_level - ab * off_rate) / determinant
            rate_pull = (aa * off_rate - ab * off_level) / determinant + elapsed * pull
            level = own.level + own.level_variance * pull + own.covariance * rate_pull
            rate = own.rate + own.covariance * pull + own.rate_variance * rate_pull
            summed += elapsed * (rate + later) / 2 if b < last else 0.0
        levels[b] = level
    if not motion.drift or last <= max(first, 0):
        return state.rate
    return float(summed / (times[last] - times[first]))
