"""Kernels that hold a user's equalised symbols against what was sent, or against its constellation."""

from typing import NamedTuple

import numpy as np
from numba import float32 as f32
from numba import uint64 as u

from adaf.nr.slot.records import Place
from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

# A random walk's slope has a variance of 18, over its scatter about the line and the span squared. So short a
# walk shows that scatter only roughly.
_WALK = 2 * 18.0


class Comparison(NamedTuple):
    """Each estimate is followed by its standard deviation.

    Attributes:
        errors: Each symbol's error power [14], and NaN where it has no data.
        phases: Each symbol's phase [14].
        misread: The share of the error that lies in each symbol's complex gain.
        leak: The CFO that the leakage between neighbours shows.
        tilt: The step in phase from one subcarrier to the next.
        turn: The slope of the phases, as a CFO. It holds at the `centroid`, a place in the allocation.
        walk: The part of the turn's deviation that phase noise causes.
        twist: The turn's own step from one subcarrier to the next.
    """

    errors: Real
    phases: Real
    misread: float
    leak: float
    leak_std: float
    tilt: float
    tilt_std: float
    turn: float
    turn_std: float
    walk: float
    centroid: float
    twist: float
    twist_std: float


@kernel
def quality(values: Real, precisions: Real, place: Place) -> tuple[float, float, Real]:
    """Return the EVM, the precision at which errors are capped, and each symbol's predicted error [14].

    An unbiased estimate in a deep fade has an error without bound, which no decoder heeds.
    """
    real, imag, errors = values[0], values[1], np.empty(len(place.hops))
    per_step, top = f32(np.sqrt((place.levels**2 - 1) / 6)), f32(place.levels / 2 - 0.5)
    distance = total = f32(0)
    for i in range(u(len(precisions))):
        x, y = abs(real[i]) * per_step, abs(imag[i]) * per_step
        x, y = x - min(np.floor(x) + f32(0.5), top), y - min(np.floor(y) + f32(0.5), top)
        distance, total = distance + x * x + y * y, total + precisions[i]
    least = f32(min(max(total / len(precisions) / 4, 1e-10), 1.0))
    for symbol in range(len(errors)):
        own, total = precisions[place.offsets[symbol] : place.offsets[symbol + 1]], f32(0)
        for i in range(u(len(own))):
            total += f32(1) / (own[i] if own[i] > least else least)
        errors[symbol] = total / len(own)
    return np.sqrt(distance / len(precisions)) / per_step, least, errors


@kernel
def compare(
    values: Real,
    precisions: Real,
    sent: Real,
    least: float,
    place: Place,
    times: Real,
    assumed: Real,
    certainties: Real,
) -> Comparison:
    """The symbols were turned back by the `assumed` phases [14], which the DM-RS show with `certainties`."""
    hops, layers, sums = place.hops, place.streams.shape[1], np.zeros((4, len(times)))
    weights, tilts, tilt_weights, errors, phases = sums[0], sums[1], sums[2], sums[3], assumed.copy()
    count = rows = wander = misfit = scatter = leaked = leak_weight = levers = energies = 0.0
    for symbol in range(len(times)):
        first, size = place.offsets[symbol], place.offsets[symbol + 1] - place.offsets[symbol]
        wander = wander if hops[symbol] == hops[symbol - 1] else 0.0
        real, imag, given = values[0, first:], values[1, first:], precisions[first:]
        a, b, per_least = sent[0, first:], sent[1, first:], f32(1 / least)
        energy = along = across = error = capped = heard = f32(0)
        for i in range(u(size)):
            w, x, y = given[i], real[i] - a[i], imag[i] - b[i]
            energy += w * (a[i] * a[i] + b[i] * b[i])
            along, across = along + w * (a[i] * x + b[i] * y), across + w * (a[i] * y - b[i] * x)
            error, heard = error + w * (x * x + y * y), heard + (f32(1) if w > 0 else f32(0))
            capped += (x * x + y * y) * (w * per_least if w * per_least < 1 else f32(1))
        errors[symbol] = capped / heard
        if not energy > 0:
            phases[symbol] += 2 * np.pi * np.rint(wander / (2 * np.pi))
            continue
        angle = np.arctan2(across, energy + along)
        wander += (angle - wander + np.pi) % (2 * np.pi) - np.pi
        phases[symbol], weights[symbol] = phases[symbol] + wander, 2 * energy
        misfit, count, rows = misfit + error, count + heard, rows + 1
        scatter += max(error - (along**2 + across**2) / energy, 1e-6 * error)
        if size < place.data.shape[1] * layers:
            continue
        cos, sin, middle = f32(np.cos(angle)), f32(np.sin(angle)), f32((size - 1) / 2)
        moment = lever = spread = product = norm = f32(0)
        for i in range(u(size)):
            arm = f32(np.int32(i)) - middle
            x, y = real[i] * cos + imag[i] * sin, imag[i] * cos - real[i] * sin
            moment += given[i] * arm * (a[i] * y - b[i] * x)
            power = given[i] * arm * (a[i] * a[i] + b[i] * b[i])
            lever, spread = lever + power, spread + power * arm
        spread = max(spread - lever**2 / energy, 1e-30)
        tilts[symbol], tilt_weights[symbol] = moment / spread * layers, 2 * spread / layers**2
        levers, energies = levers + lever / layers, energies + energy
        # A CFO leaks each neighbour into a subcarrier, with opposite signs.
        one, two = u(layers), u(2 * layers)
        for i in range(u(size - 2 * layers)):
            w, c, d = given[i + one], a[i + two] - a[i], b[i + two] - b[i]
            x = real[i + one] * cos + imag[i + one] * sin - a[i + one]
            y = imag[i + one] * cos - real[i + one] * sin - b[i + one]
            product, norm = product + w * (c * x + d * y), norm + w * (c * c + d * d)
        leaked, leak_weight = leaked + product, leak_weight + 2 * norm
    noise, tilt, tilt_weight = max(scatter / max(count - rows, count / 2, 1.0), 1e-12), 0.0, 1e-9
    usual = weights.sum() / max(rows, 1.0) / noise
    for symbol in range(len(times)):
        # The DM-RS do not know what the other users cost them.
        weights[symbol] = weights[symbol] / noise + min(certainties[symbol], usual)
        tilt_weights[symbol] /= noise
        tilt, tilt_weight = tilt + tilts[symbol] * tilt_weights[symbol], tilt_weight + tilt_weights[symbol]
    turn, turn_std, walk = line(phases, weights, hops, times)
    twist, twist_std, _ = line(tilts, tilt_weights, hops, times)
    return Comparison(
        errors,
        phases,
        1 - noise * count / (misfit + 1e-30),
        2 * leaked / (leak_weight + 1e-9),
        np.sqrt(noise / (leak_weight + 1e-9)),
        tilt / tilt_weight,
        tilt_weight**-0.5,
        turn,
        turn_std,
        walk,
        levers / (energies + 1e-30),
        twist,
        twist_std,
    )


@kernel
def line(phases: Real, weights: Real, hops: Integer, times: Real) -> tuple[float, float, float]:
    """Return the phases' slope as a CFO, its deviation, and the part of that which phase noise causes.

    Each hop has a phase of its own.
    """
    along = across = squares = points = mass = span = 0.0
    for hop in range(2):
        total = time = phase = 0.0
        for symbol in range(len(hops)):
            weight = weights[symbol] * (hops[symbol] == hop)
            total += weight
            time, phase = time + weight * times[symbol], phase + weight * phases[symbol]
        for symbol in range(len(hops)):
            if hops[symbol] == hop and weights[symbol]:
                weight, x, y = weights[symbol], times[symbol] - time / total, phases[symbol] - phase / total
                along, across = along + weight * x * y, across + weight * x * x
                squares, points, span = squares + weight * y * y, points + 1, max(span, 2 * abs(x))
        points, mass = points - (total > 0), mass + total
    if points < 1:
        return 0.0, np.inf, 0.0
    walk, misfit, freedom = 0.0, squares - along**2 / across, points - 1
    if freedom and misfit > freedom + 4 * np.sqrt(2 * freedom):
        walk = _WALK * (misfit - freedom) / mass / span**2
    return along / across / (2 * np.pi), np.sqrt(1 / across + walk) / (2 * np.pi), np.sqrt(walk) / (2 * np.pi)
