"""Work on equalised symbols: phase tracking, error variance, decisions and LLRs."""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel

# A tracker's state, in radians and blocks: the last phase, its rate, and their covariance.
PHASE, RATE, PHASE_VARIANCE, COVARIANCE, RATE_VARIANCE = range(5)

# How far the rate may wander per block: a CFO that moves by about 0.0005 subcarrier spacings.
_RATE_NOISE = 4e-3**2
_NEGLIGIBLE = 12.0  # A level this many nats less likely than the nearest is left out.


@kernel
def _nearest(value: float, count: int, half_gap: float) -> float:
    """Return the nearest of `count` levels that lie 2·half_gap apart, about zero."""
    odd = 2 * np.floor(value * (0.5 / half_gap)) + 1
    return min(max(odd, 1.0 - count), count - 1.0) * half_gap


@kernel
def track_phase(
    values: Complex, variances: Real, levels: Real, state: Real, phases: Real, spreads: Real
) -> None:
    """Derotate one user's `values` [B, A] block by block, by decision-directed Kalman tracking.

    Advances `state`, and writes each block's measured phase and its variance to `phases` and `spreads` [B].
    """
    half_gap, reach = (levels[1] - levels[0]) / 2, 0.7 / len(levels)
    for b in range(len(values)):
        guess = state[PHASE] + state[RATE]
        doubt = state[PHASE_VARIANCE] + 2 * state[COVARIANCE] + state[RATE_VARIANCE] + _RATE_NOISE
        cross = state[COVARIANCE] + state[RATE_VARIANCE] + _RATE_NOISE
        # Decisions pull the phase in only from within `reach`, so a vague guess needs several starts.
        sides = min(int(3.5 * np.sqrt(doubt) / reach), int(np.pi / 4 / reach))
        phase, spread, lowest = guess, np.inf, np.inf
        for side in range(-sides, sides + 1):
            trial, misfit, trial_spread = guess + side * reach, 0.0, np.inf
            for _ in range(8):
                turn = np.exp(-1j * trial)
                along = across = misfit = total = 0.0
                for a in range(values.shape[1]):
                    value, weight = values[b, a] * turn, 1 / np.float64(variances[b, a])
                    real = _nearest(value.real, len(levels), half_gap)
                    imag = _nearest(value.imag, len(levels), half_gap)
                    along += weight * (value.real * real + value.imag * imag)
                    across += weight * (value.imag * real - value.real * imag)
                    misfit += weight * ((value.real - real) ** 2 + (value.imag - imag) ** 2)
                    total += weight
                # Wrong decisions hide the error: at 2/3 half_gap² they are random, and say nothing.
                trust = max(1 - (misfit / total / (2 / 3 * half_gap**2)) ** 2, 0.02)
                trial_spread = max(misfit / values.shape[1], 1e-12) / (2 * max(along, 1e-30) * trust**3)
                step = np.arctan2(across, along)
                trial += step
                if step * step < max(0.1 * trial_spread, (0.03 * reach) ** 2):
                    break
            cost = 0.5 * values.shape[1] * np.log(misfit + 1e-30) + (trial - guess) ** 2 / (2 * doubt)
            if cost < lowest:
                phase, spread, lowest = trial, trial_spread, cost
        phases[b], spreads[b] = phase, spread
        gain, rate_gain = doubt / (doubt + spread), cross / (doubt + spread)
        state[PHASE] = guess + gain * (phase - guess)
        state[RATE] += rate_gain * (phase - guess)
        state[RATE_VARIANCE] += _RATE_NOISE - rate_gain * cross
        state[PHASE_VARIANCE], state[COVARIANCE] = (1 - gain) * doubt, (1 - gain) * cross
        correction = np.complex64(np.exp(-1j * state[PHASE]))
        for a in range(values.shape[1]):
            values[b, a] *= correction


@kernel
def _certain(distance: float, variance: float, half_gap: float) -> bool:
    """Say whether a value this far from its nearest level could not have come from another."""
    return 4 * half_gap * (half_gap - distance) > _NEGLIGIBLE * variance


@kernel
def _posterior(value: float, variance: float, levels: Real) -> tuple[float, float]:
    """Return the mean and the variance of one axis's level; `variance` is that of the complex error."""
    half_gap = (levels[1] - levels[0]) / 2
    nearest = _nearest(value, len(levels), half_gap)
    if _certain(abs(value - nearest), variance, half_gap):
        return nearest, 0.0
    total = first = second = 0.0
    for level in levels:
        excess = ((value - level) ** 2 - (value - nearest) ** 2) / variance
        if excess < _NEGLIGIBLE:
            weight = np.exp(-excess)
            total, first, second = total + weight, first + weight * level, second + weight * level * level
    return first / total, max(second / total - (first / total) ** 2, 0.0)


@kernel
def calibrate(values: Complex, variances: Real, levels: Real) -> None:
    """Rescale one user's `values` and `variances` [B, A] to the gain and the error level that the data show.

    Expectation-maximisation over the unknown symbols, so that wrong decisions do not flatter the result.
    """
    gain, scale, size = 1.0, 1.0, values.size
    count, half_gap = len(levels), (levels[1] - levels[0]) / 2
    for _ in range(12):
        cross = power = error = 0.0
        for b in range(values.shape[0]):
            # Where the nearest level is certain this loop is all; it vectorises.
            doubtful = 0
            for a in range(values.shape[1]):
                real, imag = values[b, a].real * (1 / gain), values[b, a].imag * (1 / gain)
                weight = 1 / np.float64(variances[b, a])
                near_real, near_imag = _nearest(real, count, half_gap), _nearest(imag, count, half_gap)
                cross += weight * (real * near_real + imag * near_imag)
                power += weight * (near_real**2 + near_imag**2)
                error += weight * ((real - near_real) ** 2 + (imag - near_imag) ** 2)
                furthest = max(abs(real - near_real), abs(imag - near_imag))
                doubtful += not _certain(furthest, scale * variances[b, a], half_gap)
            for a in range(values.shape[1] if doubtful else 0):
                variance = np.float64(variances[b, a])
                for part in (values[b, a].real * (1 / gain), values[b, a].imag * (1 / gain)):
                    nearest = _nearest(part, count, half_gap)
                    if not _certain(abs(part - nearest), scale * variance, half_gap):
                        mean, doubt = _posterior(part, scale * variance, levels)
                        cross += part * (mean - nearest) / variance
                        power += (mean * mean + doubt - nearest * nearest) / variance
                        error += ((part - mean) ** 2 + doubt - (part - nearest) ** 2) / variance
        change = min(max(cross / power, 0.8), 1.25)
        # The divisor allows for the fitted gain and each block's phase.
        fitted = max(error - power * (change - 1) ** 2, 1e-30) / max(size - len(values) - 1, 1) / change**2
        settled = abs(fitted / scale - 1) < 0.02 + 0.3 / np.sqrt(size) and abs(change - 1) < 0.01
        gain, scale = gain * change, fitted
        if settled:
            break
    for b in range(values.shape[0]):
        for a in range(values.shape[1]):
            values[b, a] *= np.float32(1 / gain)
            variances[b, a] = max(scale * variances[b, a], 1e-14)


@kernel
def expected_symbols(values: Complex, variances: Real, levels: Real, means: Complex, doubts: Real) -> None:
    """Write the posterior means [B, A], and each block's mean posterior variance [B]."""
    for b in range(values.shape[0]):
        total = 0.0
        for a in range(values.shape[1]):
            real, real_doubt = _posterior(np.float64(values[b, a].real), np.float64(variances[b, a]), levels)
            imag, imag_doubt = _posterior(np.float64(values[b, a].imag), np.float64(variances[b, a]), levels)
            means[b, a] = complex(real, imag)
            total += real_doubt + imag_doubt
        doubts[b] = total / values.shape[1]


@kernel
def decide(
    parts: Real, variances: Real, levels: Real, labels: Integer, points: Real, bits: Integer, llrs: Real
) -> tuple[float, float]:
    """Slice `parts` [S, 2] (I and Q) into `points` [S, 2] and `bits` [S, bits per symbol].

    Fills `llrs` like `bits`, exactly, unless it is empty. Returns the mean squared distance to the
    points, and the mean of `variances` [S].
    """
    half_gap, count = (levels[1] - levels[0]) / 2, len(levels)
    distance = mean_variance = 0.0
    for s in range(len(parts)):
        mean_variance += variances[s]
        for axis in range(2):
            value = np.float64(parts[s, axis])
            index = int(min(max(value * (0.5 / half_gap) + count / 2, 0.0), count - 1.0))
            points[s, axis] = levels[index]
            distance += (value - levels[index]) ** 2
            for bit in range(labels.shape[1]):
                bits[s, 2 * bit + axis] = labels[index, bit]
                if len(llrs):
                    zero = one = -np.inf
                    for i in range(count):
                        metric = -((value - levels[i]) ** 2) / variances[s]
                        if labels[i, bit]:
                            one = _log_add(one, metric)
                        else:
                            zero = _log_add(zero, metric)
                    llrs[s, 2 * bit + axis] = zero - one
    return distance / len(parts), mean_variance / len(parts)


@kernel
def _log_add(first: float, second: float) -> float:
    gap, larger = abs(first - second), max(first, second)
    return larger + float(np.log1p(np.exp(-gap))) if gap < _NEGLIGIBLE else larger
