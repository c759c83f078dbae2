"""Follows a quantity that should move along a line through the frame: a phase, a timing or a gain.

The quantity has a level and a rate, either of which may wander, and it may step. Data show a phase only
within a quarter turn, and any measurement may be junk. So a few Kalman filters run side by side, one for
each plausible history, and what they disagree on is the doubt.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.survivors import vacancy
from adaf.phy.tracking.kalman import (
    FOLLOWED,
    SKIPPED,
    STEPPED,
    WIDTH,
    Motion,
    Path,
    State,
    get,
    predict,
    put,
    smooth,
    update,
)

# The cost in nats of a step, which befalls about one block in a thousand, and of a junk measurement.
STEP_COST, _JUNK_COST = 7.0, 8.0
_STEP_SLOPE, _FAR_STEP = 0.02, 4.0  # Among equals, the smallest step is the likeliest.
_LOG_TURN = np.log(2 * np.pi)
_HISTORIES = 16
_HOPELESS = 9.0  # A history this many nats behind the best is dropped.
# A variance that averages the histories hides an unlikely one that is far wider. So it is at least this share
# of any one's, for each nat (up to so many) by which that is likelier than the last number.
_TAIL_SHARE, _TAIL_NATS, _IMPLAUSIBLE = 0.04, 5.0, 2e-3
_WORTH_COUNTING = 1e-6  # As a history's chance, over the best one's.
_MEAN_DRIFT = 1 / 12  # A random walk's mean lies this near its values, in variance over what it adds in all.


class Series(NamedTuple):
    """Each block, at `times` [B], has S measurements: `values` and `variances` [K, B, S].

    A missing one's variance is infinite. They are known modulo `periods` [S], or 0 if they do not wrap.
    The last is taken first, and only it can step, so it should be the one that shows a step whole.
    A step into a block costs `step_costs` [K, B], less its `step_evidence` [K, B, *] at angles evenly around
    the circle.
    """

    times: Real
    values: Real
    variances: Real
    periods: Real
    step_costs: Real
    step_evidence: Real


class Motions(NamedTuple):
    """Alternative models [K, models]: the variance that a block adds to the level and to the rate.

    `rate_variance` is the prior's, and `cost` is minus the log of each model's prior probability.
    """

    wander: Real
    drift: Real
    rate_variance: Real
    cost: Real


class Lines(NamedTuple):
    """Each user's smoothed `levels` [K, B], its mean rate and that rate's variance [K], and its `model` [K].

    `steps` [K, B] is the jump into each block, and `doubts` [K, B] the chance of being on another turn.
    `fits` [K, models] is the log-likelihood of each model.
    """

    levels: Real
    steps: Real
    doubts: Real
    rates: Real
    rate_variances: Real
    model: Integer
    fits: Real


class _Histories(NamedTuple):
    """One motion's histories: their last `states` [H, *] and `costs` [H], and their `paths` [3, H, B, S]."""

    states: Real
    costs: Real
    paths: Real


def follow(series: Series, rates: Real, motions: Motions) -> Lines:
    """Fit each user's measurements, given its prior rate in `rates` [K]."""
    levels, steps, doubts = np.zeros((3, *series.step_costs.shape))
    model, fits = np.zeros(len(rates), int), np.full(motions.cost.shape, -np.inf)
    lines = Lines(levels, steps, doubts, rates.copy(), rates.copy(), model, fits)
    _follow(Series._make(map(np.ascontiguousarray, series)), motions, lines)
    return lines


@kernel
def _follow(series: Series, motions: Motions, lines: Lines) -> None:
    (users, blocks, kinds), models, period = series.values.shape, motions.cost.shape[1], series.periods[0]
    states, costs = np.empty((models, _HISTORIES, WIDTH)), np.empty((models, _HISTORIES))
    paths, kept = np.empty((models, 3, _HISTORIES, blocks, kinds)), np.zeros(models, np.int64)
    for k in range(users):
        best, winner, variances = 0, 0, series.variances[k]
        for m in range(models):
            put(states[m], 0, State(0.0, lines.rates[k], 0.0, 0.0, motions.rate_variance[k, m]))
            costs[m, 0], motion = motions.cost[k, m], Motion(motions.wander[k, m], motions.drift[k, m])
            kept[m] = _search(series, k, motion, _Histories(states[m], costs[m], paths[m]))
            for h in range(kept[m]):
                if costs[m, h] < costs[best, winner]:
                    best, winner = m, h
        motion, path = Motion(motions.wander[k, best], motions.drift[k, best]), _path(paths[best], winner)
        start = State(0.0, lines.rates[k], 0.0, 0.0, motions.rate_variance[k, best])
        rate = smooth(series.times, variances, motion, start, path, (lines.levels[k], lines.steps[k]))
        total = spread = tail = 0.0
        for m in range(models):
            drifted = motions.drift[k, m] * (series.times[-1] - series.times[0])
            for h in range(kept[m]):
                weight, end = np.exp(costs[best, winner] - costs[m, h]), get(states[m], h)
                lines.fits[k, m] = max(lines.fits[k, m], motions.cost[k, m] - costs[m, h])
                own = _MEAN_DRIFT * drifted if drifted else end.rate_variance + (end.rate - rate) ** 2
                total, spread = total + weight, spread + weight * own
                if weight > _WORTH_COUNTING:
                    tail = max(tail, own * _TAIL_SHARE * min(np.log(weight / _IMPLAUSIBLE), _TAIL_NATS))
                    levels = _path(paths[m], h).levels
                    for b in range(blocks if period else 0):
                        if variances[b, 0] < np.inf and np.cos(levels[b, 0] - path.levels[b, 0]) < np.cos(
                            period / 2
                        ):
                            lines.doubts[k, b] += weight
        for b in range(blocks):
            lines.doubts[k, b] /= total
        lines.rates[k], lines.rate_variances[k], lines.model[k] = rate, max(spread / total, tail), best


@kernel
def _path(paths: Real, history: int) -> Path:
    return Path(paths[0, history], paths[1, history], paths[2, history])


@kernel
def _step_cost(series: Series, k: int, b: int, step: float) -> float:
    angles = series.step_evidence.shape[2]
    evidence = series.step_evidence[k, b, round(step / (2 * np.pi) * angles) % angles]
    return float(series.step_costs[k, b] - evidence + _STEP_SLOPE * min(abs(step), _FAR_STEP))


@kernel
def _search(series: Series, k: int, motion: Motion, histories: _Histories) -> int:
    """Grow the first of the `histories` into the best ones under a motion, and return how many there are."""
    times, values, variances, periods = series.times, series.values[k], series.variances[k], series.periods
    (blocks, kinds), (states, costs, paths) = values.shape, histories
    children, child_costs, shape = np.empty(states.shape), np.empty(_HISTORIES), (blocks, kinds, _HISTORIES)
    notes, parents = Path(np.empty(shape), np.empty(shape), np.empty(shape)), np.empty(shape, np.int64)
    alive, last, best = 1, -1, costs[0]
    for i in range(blocks * kinds):
        b, kind = i // kinds, kinds - 1 - i % kinds
        value, variance, period = values[b, kind], variances[b, kind], periods[kind]
        if not variance < np.inf:
            continue
        turns, born, lowest = round(2 * np.pi / period) if period else 1, 0, np.inf
        junk = _JUNK_COST + (np.log(period) if period else _LOG_TURN)
        most_evidence = -np.inf
        for evidence in series.step_evidence[k, b]:
            most_evidence = max(most_evidence, evidence)
        least_step = _LOG_TURN + series.step_costs[k, b] - most_evidence if last >= 0 else -np.inf
        for h in range(alive):
            if costs[h] > best + _HOPELESS:
                continue
            state = predict(get(states, h), times[b] - times[max(last, 0)], motion)
            nearest = value + (period * np.rint((state.level - value) / period) if period else 0.0)
            total = state.level_variance + variance
            width = 0.5 * (np.log(total) + _LOG_TURN)
            # The options: follow on the nearest turn or on the next, skip, or step to any turn. The first
            # measurement can only be a step, and a block steps only once.
            for option in range(3 if last < 0 else 0, 3 if last == b else 3 + turns):
                action, target, cost = FOLLOWED, nearest, costs[h]
                if option < 2:
                    if option and not period:
                        continue
                    target += option * np.copysign(period, state.level - nearest)
                    cost += 0.5 * (target - state.level) ** 2 / total + width
                elif option == 2:
                    action, cost = SKIPPED, cost + junk
                elif cost + least_step > lowest + _HOPELESS:
                    break
                else:
                    action, target = STEPPED, nearest + ((option - 2) % turns - turns // 2) * period
                    cost += _LOG_TURN + (_step_cost(series, k, b, target - state.level) if last >= 0 else 0.0)
                if cost > lowest + _HOPELESS:
                    continue
                lowest, slot = min(lowest, cost), vacancy(child_costs, born, cost)
                if slot < 0:
                    continue
                after = state if action == SKIPPED else update(state, target, variance, action == STEPPED)
                put(children, slot, after)
                born, child_costs[slot], parents[b, kind, slot] = max(born, slot + 1), cost, h
                place = (b, kind, slot)
                notes.actions[place], notes.targets[place], notes.levels[place] = action, target, after.level
        alive, last, best = born, b, lowest
        for h in range(alive):
            put(states, h, get(children, h))
            costs[h] = child_costs[h]
    for h in range(alive):
        path, slot = _path(paths, h), h
        for i in range(blocks * kinds - 1, -1, -1):
            b, kind = i // kinds, kinds - 1 - i % kinds
            path.actions[b, kind], place = SKIPPED, (b, kind, slot)
            if variances[b, kind] < np.inf:
                path.actions[b, kind], path.targets[b, kind] = notes.actions[place], notes.targets[place]
                path.levels[b, kind], slot = notes.levels[place], parents[place]
    return alive
