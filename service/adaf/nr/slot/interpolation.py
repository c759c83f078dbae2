"""Interpolation in time: each user's turn from occasion to occasion, and a Wiener filter for what is left."""

import numpy as np
from scipy import special

from adaf.nr.slot.algebra import invert
from adaf.nr.slot.records import STREAM, WIDTH, Course, Fit, Streams
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel

# The largest Doppler shifts that are tried, and Clarke's correlation for each at lags of half a symbol.
_DOPPLERS = np.array(
    [0, 0.001, 0.002, 0.003, 0.0045, 0.0065, 0.009, 0.0125, 0.017, 0.022, 0.028, 0.036, 0.046]
)
_CORRELATIONS = special.j0(2 * np.pi * np.outer(_DOPPLERS, np.arange(27) / 2 * 15 / 14))
_NEGLIGIBLE = 0.05  # Of the noise.
_SIGNIFICANT = 4.0  # In deviations.
_SCEPTICISM = 3.0
_LEAST_TWIST = 0.1  # Across half of the band, in radians. The Wiener filter follows less than this.


@kernel(nogil=False)
def interpolate(fit: Fit, streams: Streams, times: Real, size: int) -> Course:
    users, occasions = fit.errors.shape
    course = Course(
        np.zeros((users, len(times), occasions), np.complex64),
        np.zeros((users, len(times))),
        np.zeros(users),
        np.zeros((users, len(times))),
        np.zeros(users),
        np.zeros(users),
        np.zeros(users),
    )
    # Each occasion's middle, as a time and in half symbols.
    middles, places = np.zeros(occasions), np.zeros(occasions, np.int64)
    for user in range(users):
        hops = []
        for hop in range(streams.hops[user].max() + 1):
            own, last = np.empty(occasions, np.int64), -1
            count = first = 0
            for symbol, occasion in enumerate(streams.occasions):
                if (
                    streams.hops[user, symbol] != hop
                    or occasion >= occasions
                    or not fit.counts[user, occasion]
                ):
                    continue
                if occasion != last:
                    own[count], count, first, last = occasion, count + 1, symbol, occasion
                middles[occasion], places[occasion] = (times[first] + times[symbol]) / 2, first + symbol
            hops.append(own[:count])
        moments = np.zeros((occasions, occasions), np.complex128)
        for tile in fit.moments:
            for a in range(occasions):
                for b in range(occasions):
                    moments[a, b] += tile[user, a, b]
        along = across = 0.0
        for own in hops:
            more = _slope(moments, own, middles, fit.energies[user])
            along, across = along + more[0], across + more[1]
        # A turn that noise could have made is mostly left alone.
        slope = along / across if across else 0.0
        noise = fit.counts[user].max() / (2 * across + 1e-30)
        slope *= slope**2 / (slope**2 + _SCEPTICISM * noise)
        course.turns[user] = slope / (2 * np.pi)
        for hop, own in enumerate(hops):
            if len(own):
                _smooth(fit, streams, user, hop, own, moments, middles, places, slope, course)
        if len(hops[0]) > 1 and len(fit.moments) > 1:
            first, last = hops[0][0], hops[0][-1]
            twist = _twist(
                fit.moments[:, user, first, last], fit.energies[user, first] / fit.counts[user, first]
            )
            spacing = 0.0
            for patch in fit.patches:
                spacing = max(spacing, patch[WIDTH] * (streams.users[patch[STREAM]] == user))
            course.drifts[user] = -twist * size / (2 * np.pi * spacing * (middles[last] - middles[first]))
    return course


@kernel
def _slope(moments: Complex, own: Integer, middles: Real, energies: Real) -> tuple[float, float]:
    """Return the sums whose ratio is the slope of the phase through one hop's occasions."""
    phase = weight = time = squares = mean = product = 0.0
    for index, occasion in enumerate(own):
        if index:
            phase += np.angle(moments[own[index - 1], occasion])
        share, at = moments[occasion, occasion].real * energies[occasion], middles[occasion]
        weight, time, squares = weight + share, time + share * at, squares + share * at * at
        mean, product = mean + share * phase, product + share * at * phase
    if len(own) < 2 or not weight:
        return 0.0, 0.0
    return product - time * mean / weight, squares - time * time / weight


@kernel
def _twist(products: Complex, energy: float) -> float:
    """Return the significant step in phase from tile to tile, which a drifting sample clock makes."""
    steps, weight, count = 0j, 0.0, 0
    for tile in range(1, len(products)):
        step = products[tile - 1].conjugate() * products[tile]
        steps, weight, count = steps + step, weight + abs(step), count + (abs(step) > 0)
    if not count:
        return 0.0
    scatter = 2 * (1 - abs(steps) / weight) / max(count - 1, 1) + 2 / (energy * np.sqrt(weight * count))
    twist = float(np.angle(steps))
    return (
        twist
        if abs(twist) > max(2 * _LEAST_TWIST / count, _SIGNIFICANT * np.sqrt(max(scatter, 0.0)))
        else 0.0
    )


@kernel
def _covariance(level: int, power: float, own: Integer, places: Integer, errors: Real) -> Real:
    matrix = np.empty((len(own), len(own)))
    for a in range(len(own)):
        for b in range(len(own)):
            matrix[a, b] = power * _CORRELATIONS[level, abs(places[own[a]] - places[own[b]])]
        matrix[a, a] += errors[own[a]] + 1e-6 * power
    return matrix


@kernel
def _smooth(
    fit: Fit,
    streams: Streams,
    user: int,
    hop: int,
    own: Integer,
    moments: Complex,
    middles: Real,
    places: Integer,
    slope: float,
    course: Course,
) -> None:
    count, errors = len(own), fit.errors[user]
    seen, trace, total, error, trust = np.empty((count, count)), 0.0, 0.0, 0.0, 0.0
    for a in range(count):
        for b in range(count):
            turn = slope * (middles[own[a]] - middles[own[b]])
            seen[a, b] = (moments[own[a], own[b]] * complex(np.cos(turn), np.sin(turn))).real
            total += seen[a, b]
        trace, error = trace + seen[a, a], error + errors[own[a]] / count
        trust += 1 / (errors[own[a]] + 1e-30)
    power = max(trace / count - error, 0.1 * error) + 1e-30
    patches = fit.counts[user, own[0]]
    unit, energy = patches * fit.taps.shape[2], fit.energies[user, own[0]] / patches
    change, level = (trace - total / count) / (count - 1) - error if count > 1 else 0.0, 0
    if change > max(_NEGLIGIBLE * unit, _SIGNIFICANT * np.sqrt(error / energy / max(count - 1, 1))):
        least = np.inf
        for trial in range(len(_DOPPLERS)):
            matrix = _covariance(trial, power, own, places, errors)
            cost = invert(matrix)
            for a in range(count):
                for b in range(count):
                    cost += matrix[a, b] * seen[a, b]
            if cost < least:
                least, level = cost, trial
    course.dopplers[user] = max(course.dopplers[user], _DOPPLERS[level])
    course.snrs[user] = max(course.snrs[user], power / patches)
    inverse = _covariance(level, power, own, places, errors)
    invert(inverse)
    # The taps have been shrunk once already.
    gain = power / (power + 1 / trust)
    for symbol, occasion in enumerate(streams.occasions):
        if streams.hops[user, symbol] != hop:
            continue
        left = power
        for a in range(count):
            weight = 0.0
            for b in range(count):
                weight += inverse[a, b] * power * _CORRELATIONS[level, abs(places[own[b]] - 2 * symbol)]
            left -= weight * power * _CORRELATIONS[level, abs(places[own[a]] - 2 * symbol)]
            turn = -slope * middles[own[a]]
            course.weights[user, symbol, own[a]] = weight / gain * complex(np.cos(turn), np.sin(turn))
        course.errors[user, symbol] = max(left, 0.0) / unit
        if occasion < streams.pilot_occasions and fit.counts[user, occasion]:
            variance = (1 + error / power) / (2 * power * energy) + (change / power / 4 if level else 0.0)
            course.certainties[user, symbol] = 1 / variance / (1 + (places[occasion] & 1))
