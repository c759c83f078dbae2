"""Follows a quantity that should move along a line through the frame: a phase, a timing or a gain.

The quantity has a level and a rate, either of which may wander, and it may step. Data show a phase only
within a quarter turn, and any measurement may be junk. So a few Kalman filters run side by side, one for
each plausible history, and what they disagree on is the doubt.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

# The cost in nats of a step, which befalls about one block in a thousand, and of a junk measurement.
STEP_COST, _JUNK_COST = 7.0, 8.0
_STEP_SLOPE, _FAR_STEP = 0.02, 4.0  # Among equals, the smallest step is the likeliest.
_LOG_TURN = np.log(2 * np.pi)
_HISTORIES = 16
_HOPELESS = 9.0  # A history this many nats behind the best is dropped.
# A variance that averages the histories hides an unlikely one that is far wider. So it is at least this share
# of any one's, for each nat (up to so many) by which that is likelier than the last number.
_TAIL_SHARE, _TAIL_NATS, _IMPLAUSIBLE = 0.04, 5.0, 2e-3
_UNKNOWN = 1e4  # The variance of a level of which nothing is known.
_SKIPPED, _FOLLOWED, _STEPPED = range(3)


class Series(NamedTuple):
    """Each block, at `times` [B], has S measurements: `values` and `variances` [K, B, S].

    A missing one's variance is infinite. They are known modulo `periods` [S], or 0 if they do not wrap.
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


def follow(series: Series, rates: Real, motions: Motions) -> Lines:
    """Fit each user's measurements, given its prior rate in `rates` [K]."""
    levels, steps, doubts = np.zeros((3, *series.step_costs.shape))
    model, fits = np.zeros(len(rates), int), np.full(motions.cost.shape, -np.inf)
    lines = Lines(levels, steps, doubts, rates.copy(), rates.copy(), model, fits)
    _follow(series, motions, lines)
    return lines


@kernel
def _follow(series: Series, motions: Motions, lines: Lines) -> None:
    (users, blocks, kinds), models, period = series.values.shape, motions.cost.shape[1], series.periods[0]
    # For each history and measurement: what was done with it, its unwrapped value, and the level after it.
    paths, ends = np.empty((models, _HISTORIES, blocks * kinds, 3)), np.empty((models, _HISTORIES, 6))
    kept, span = np.zeros(models, np.int64), series.times[-1] - series.times[0]
    for k in range(users):
        best, winner, variances = 0, 0, series.variances[k]
        for m in range(models):
            motion = (motions.wander[k, m], motions.drift[k, m], motions.rate_variance[k, m])
            kept[m] = _search(series, k, motion, (lines.rates[k], motions.cost[k, m]), paths[m], ends[m])
            for h in range(kept[m]):
                if ends[m, h, 5] < ends[best, winner, 5]:
                    best, winner = m, h
        motion = (motions.wander[k, best], motions.drift[k, best], motions.rate_variance[k, best])
        path = paths[best, winner]
        rate = _smooth(series.times, variances, motion, lines.rates[k], path, lines.levels[k], lines.steps[k])
        total = spread = tail = 0.0
        for m in range(models):
            for h in range(kept[m]):
                weight, drift = np.exp(ends[best, winner, 5] - ends[m, h, 5]), motions.drift[k, m]
                total += weight
                lines.fits[k, m] = max(lines.fits[k, m], motions.cost[k, m] - ends[m, h, 5])
                # A rate that drifts has no one value, but its mean lies this near any of them.
                own = drift * span / 12 if drift else ends[m, h, 4] + (ends[m, h, 1] - rate) ** 2
                spread += weight * own
                tail = max(tail, own * _TAIL_SHARE * min(np.log(weight / _IMPLAUSIBLE + 1e-30), _TAIL_NATS))
                for b in range(blocks if period and weight > 1e-6 else 0):
                    gap = paths[m, h, b * kinds, 2] - path[b * kinds, 2]
                    if variances[b, 0] < np.inf and np.cos(gap) < np.cos(period / 2):
                        lines.doubts[k, b] += weight
        for b in range(blocks):
            lines.doubts[k, b] /= total
        lines.rates[k], lines.rate_variances[k], lines.model[k] = rate, max(spread / total, tail), best


State = tuple[float, float, float, float, float]  # Level, rate, and their covariance's three entries.
Motion = tuple[float, float, float]


@kernel
def _predict(state: State, elapsed: float, motion: Motion) -> State:
    level, rate, aa, ab, bb = state
    aa += elapsed * (2 * ab + elapsed * bb + motion[0] + motion[1] * elapsed * elapsed / 3)
    ab += elapsed * (bb + motion[1] * elapsed / 2)
    return level + elapsed * rate, rate, aa, ab, bb + motion[1] * elapsed


@kernel
def _update(state: State, value: float, variance: float, jump: float) -> State:
    level, rate, aa, ab, bb = state
    total, error = aa + jump + variance, value - level
    return (
        value - error * variance / total,
        rate + error * ab / total,
        (aa + jump) * variance / total,
        ab * variance / total,
        max(bb - ab * ab / total, 0.0),
    )


@kernel
def _step_cost(series: Series, k: int, b: int, step: float) -> float:
    angles = series.step_evidence.shape[2]
    evidence = series.step_evidence[k, b, round(step / (2 * np.pi) * angles) % angles]
    return float(series.step_costs[k, b] - evidence + _STEP_SLOPE * min(abs(step), _FAR_STEP))


@kernel
def _search(
    series: Series, k: int, motion: Motion, start: tuple[float, float], paths: Real, ends: Real
) -> int:
    """Keep the best histories under one motion. Fill in their `paths`, and their last states and costs."""
    times, values, variances, periods = series.times, series.values[k], series.variances[k], series.periods
    blocks, kinds = values.shape
    now, then = np.empty((_HISTORIES, 6)), np.empty((_HISTORIES, 6))
    notes = np.empty((blocks * kinds, _HISTORIES, 4))
    now[0, 0], now[0, 1], now[0, 2], now[0, 3], now[0, 4], now[0, 5] = 0, start[0], 0, 0, motion[2], start[1]
    alive, begun, last, last_measured = 1, False, times[0], -1
    for i in range(blocks * kinds):
        b, kind = i // kinds, i % kinds
        value, variance, period = values[b, kind], variances[b, kind], periods[kind]
        if not variance < np.inf:
            continue
        turns, born, lowest = round(2 * np.pi / period) if period else 1, 0, np.inf
        junk = _JUNK_COST + (np.log(period) if period else _LOG_TURN)
        for h in range(alive):
            state = _predict((now[h, 0], now[h, 1], now[h, 2], now[h, 3], now[h, 4]), times[b] - last, motion)
            nearest = value + (period * np.rint((state[0] - value) / period) if period else 0.0)
            total = state[2] + variance
            width = 0.5 * (np.log(total) + _LOG_TURN)
            # The options: follow on the nearest turn or on the next, skip, or step to any turn.
            for option in range(3 + turns):
                action, target, cost = _FOLLOWED, nearest, now[h, 5]
                if option < 2:
                    if not begun or (option and not period):
                        continue
                    target += option * np.copysign(period, state[0] - nearest)
                    cost += 0.5 * (target - state[0]) ** 2 / total + width
                elif option == 2:
                    if not begun:
                        continue
                    action, cost = _SKIPPED, cost + junk
                else:
                    if last_measured == b:
                        continue
                    action, target = _STEPPED, nearest + ((option - 2) % turns - turns // 2) * period
                    cost += _LOG_TURN + (_step_cost(series, k, b, target - state[0]) if begun else 0.0)
                if cost > lowest + _HOPELESS:
                    continue
                lowest, slot = min(lowest, cost), born
                if born == _HISTORIES:
                    slot = 0
                    for other in range(born):
                        slot = other if then[other, 5] > then[slot, 5] else slot
                    if then[slot, 5] < cost:
                        continue
                born = max(born, slot + 1)
                after = state
                if action != _SKIPPED:
                    after = _update(state, target, variance, _UNKNOWN * (action == _STEPPED))
                for entry in range(5):
                    then[slot, entry] = after[entry]
                then[slot, 5] = cost
                note = notes[i, slot]
                note[0], note[1], note[2], note[3] = action, target, after[0], h
        now, then, alive, last, begun, last_measured = then, now, born, times[b], True, b
    for h in range(alive):
        for entry in range(6):
            ends[h, entry] = now[h, entry]
        slot = h
        for i in range(blocks * kinds - 1, -1, -1):
            paths[h, i, 0] = _SKIPPED
            if variances[i // kinds, i % kinds] < np.inf:
                for entry in range(3):
                    paths[h, i, entry] = notes[i, slot, entry]
                slot = int(notes[i, slot, 3])
    return alive


@kernel
def _smooth(
    times: Real, variances: Real, motion: Motion, rate: float, path: Real, levels: Real, steps: Real
) -> float:
    """Run one history forwards, then back (Rauch-Tung-Striebel). Return its mean rate."""
    blocks, kinds = variances.shape
    before, after = np.empty((blocks, 5)), np.empty((blocks, 5))
    state, first, last = (0.0, rate, 0.0, 0.0, motion[2]), -1, 0
    for b in range(blocks):
        state = _predict(state, times[b] - times[max(b - 1, 0)], motion)
        for entry in range(5):
            before[b, entry] = state[entry]
        for kind in range(kinds):
            action, value = path[b * kinds + kind, 0], path[b * kinds + kind, 1]
            if action == _STEPPED:
                before[b, 2] += _UNKNOWN
                steps[b] = value - state[0] if first >= 0 else 0.0
            if action != _SKIPPED:
                state = _update(state, value, variances[b, kind], _UNKNOWN * (action == _STEPPED))
                first, last = b if first < 0 else first, b
        for entry in range(5):
            after[b, entry] = state[entry]
    level, rate, summed = state[0], state[1], 0.0
    levels[-1] = level
    for b in range(blocks - 2, -1, -1):
        elapsed, next_, own = times[b + 1] - times[b], before[b + 1], after[b]
        if b < first:
            level -= elapsed * rate
        else:
            aa, ab, bb = next_[2] * (1 + 1e-9) + 1e-20, next_[3], next_[4] * (1 + 1e-9) + 1e-20
            off_level, off_rate, determinant = level - next_[0], rate - next_[1], aa * bb - ab * ab
            pull = (bb * off_level - ab * off_rate) / determinant
            rate_pull = (aa * off_rate - ab * off_level) / determinant + elapsed * pull
            later = rate
            level = own[0] + own[2] * pull + own[3] * rate_pull
            rate = own[1] + own[3] * pull + own[4] * rate_pull
            summed += elapsed * (rate + later) / 2 if b < last else 0.0
        levels[b] = level
    if not motion[1] or last <= max(first, 0):
        return state[1]
    return float(summed / (times[last] - times[first]))
