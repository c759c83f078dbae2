"""Monitoring: a user's CFO, delay and SINR, from the symbols that have passed a CRC, or from its DM-RS."""

import math

import numpy as np
from numba import float32 as f32
from numba import uint64 as u

from adaf.nr.slot.offsets import LEAKAGE
from adaf.nr.slot.records import Measurement, Offset, Reading, Symbols
from adaf.phy.numerics.arrays import Integer, Mask, Real
from adaf.phy.numerics.jit import kernel

_DISAGREE = 5.0  # In deviations.
_ALWAYS_ALIKE = 0.003  # Echoes and the sender's own errors part the two measures of a CFO by less than this.
_WALK = 18.0  # A random walk's slope has this variance, over its scatter about the line and the span squared.


def from_known(
    reading: Reading,
    user: int,
    symbols: Symbols,
    sent: Real,
    known: Mask | None,
    offsets: Integer,
    hops: Integer,
    shape: tuple[int, int, int, bool],
    removed: float,
) -> Measurement:
    """`shape` is the user's subcarriers, layers, levels and precoding. The CFO `removed` leaks no more."""
    width, layers, levels, precoded = shape
    phases, errors = reading.sync.phases[user].copy(), np.empty(len(hops))
    weights = symbols.precisions if known is None else symbols.precisions * known
    scale, noise, leaked, leaked_std, tilt, tilt_std, turn, turn_std = _compare(
        symbols.values,
        weights,
        sent,
        offsets,
        width,
        layers,
        hops,
        reading.view.times,
        reading.course.certainties[user],
        phases,
        errors,
    )
    delay = mean_delay(reading, user)
    # The transform swaps what a CFO and a delay do.
    if precoded:
        within = Offset(removed + tilt * width / (2 * math.pi), tilt_std * width / (2 * math.pi))
    else:
        within = Offset(removed + leaked, leaked_std)
        delay -= tilt * reading.view.spectrum.shape[2] / (2 * math.pi)
    sinr, evm = _quality(*symbols, scale, levels)
    times = reading.view.times
    cycle = 1 / float(times[2] - times[1])
    line = (
        Offset(turn - cycle * round((turn - within.value) / cycle), turn_std) if turn_std < math.inf else None
    )
    misread = 1 - noise / scale + LEAKAGE * max((within.value - removed) ** 2 - 4 * within.std**2, 0) * sinr
    return Measurement(
        within, line, delay, sinr, evm, errors, phases, float(reading.course.dopplers[user]), misread
    )


def from_pilots(
    reading: Reading,
    user: int,
    symbols: Symbols,
    offsets: Integer,
    hops: Integer,
    levels: int,
    within: Offset,
) -> Measurement:
    sinr, evm = _quality(*symbols, 1.0, levels)
    errors = np.full(len(hops), np.nan)
    for symbol in np.flatnonzero(np.diff(offsets)):
        error = np.mean(1 / (1 + symbols.precisions[offsets[symbol] : offsets[symbol + 1]]), dtype=float)
        errors[symbol] = error / max(1 - error, 1e-6)
    phases, weights = reading.sync.phases[user], reading.course.certainties[user]
    turn, std = _line(phases, weights, hops, reading.view.times)
    # The DM-RS give the turn but for whole cycles, among which the CFO within symbols must choose.
    times = reading.view.times[weights > 0]
    chosen = std < math.inf and 8 * within.std * np.diff(times).min() < 1
    line = Offset(turn, std) if chosen else None
    doppler = float(reading.course.dopplers[user])
    return Measurement(within, line, mean_delay(reading, user), sinr, evm, errors, phases, doppler)


def mean_delay(reading: Reading, user: int) -> float:
    """Return the mean arrival in the middle of the slot."""
    sync, view, lag = reading.sync, reading.view, complex(reading.fit.lags[user])
    rest = -math.atan2(lag.imag, lag.real) * view.spectrum.shape[2] / (2 * math.pi)
    return float(sync.centres[user] + sync.drifts[user] * view.times[-1] / 2 + rest)


def disagree(within: Offset, turn: Offset | None, doppler: float) -> bool:
    """Tell whether the CFO within symbols contradicts the turn between them."""
    if turn is None:
        return False
    allowed = _DISAGREE * math.hypot(within.std, turn.std) + _ALWAYS_ALIKE + doppler / 2
    return abs(within.value - turn.value) > allowed


def cfo_of(measured: Measurement) -> Offset:
    """Join the two measures. Where they disagree, only that within symbols is free of the carrier's phase."""
    within, turn = measured.within, measured.turn
    if turn is None:
        return within
    if disagree(within, turn, measured.doppler):
        return Offset(within.value, math.hypot(within.std, (within.value - turn.value) / 2))
    share = turn.std**2 / (turn.std**2 + within.std**2 + _ALWAYS_ALIKE**2)
    return Offset(turn.value + share * (within.value - turn.value), turn.std * math.sqrt(1 - share))


@kernel
def _quality(values: Real, precisions: Real, scale: float, levels: int) -> tuple[float, float]:
    """Return the SINR and the EVM."""
    real, imag, noise = values[0], values[1], f32(scale)
    per_step, top = f32(np.sqrt((levels**2 - 1) / 6)), f32(levels / 2 - 0.5)
    error = gain = distance = f32(0)
    for i in range(u(len(precisions))):
        share = f32(1) / (noise + precisions[i])
        error, gain = error + noise * share, gain + precisions[i] * share
        x, y = abs(real[i]) * per_step, abs(imag[i]) * per_step
        x, y = x - min(np.floor(x) + f32(0.5), top), y - min(np.floor(y) + f32(0.5), top)
        distance += x * x + y * y
    return max(gain / error, 1e-10), np.sqrt(distance / len(precisions)) / per_step


@kernel
def _compare(
    values: Real,
    precisions: Real,
    sent: Real,
    offsets: Integer,
    width: int,
    layers: int,
    hops: Integer,
    times: Real,
    certainties: Real,
    phases: Real,
    errors: Real,
) -> tuple[float, ...]:
    """Set the symbols' `phases` and `errors`.

    Return the error over what was predicted, and the same without each symbol's error of gain. Then come the
    leakage, the phase from one subcarrier to the next, and the turn, each with its deviation.
    """
    weights, count, wander = np.zeros(len(hops)), 0.0, 0.0
    misfit = scatter = leaked = leak_weight = tilt = tilt_weight = 0.0
    for symbol in range(len(hops)):
        first, size = offsets[symbol], offsets[symbol + 1] - offsets[symbol]
        errors[symbol] = np.nan
        if symbol and hops[symbol] != hops[symbol - 1]:
            wander = 0.0
        real, imag, given = values[0, first:], values[1, first:], precisions[first:]
        a, b = sent[0, first:], sent[1, first:]
        energy = along = across = error = total = heard = f32(0)
        for i in range(u(size)):
            w, x, y = given[i], real[i] - a[i], imag[i] - b[i]
            energy += w * (a[i] * a[i] + b[i] * b[i])
            along, across = along + w * (a[i] * x + b[i] * y), across + w * (a[i] * y - b[i] * x)
            error, total, heard = error + w * (x * x + y * y), total + w, heard + min(w * f32(1e9), f32(1))
        if energy <= 0:
            phases[symbol] += 2 * np.pi * np.rint(wander / (2 * np.pi))
            continue
        angle = np.arctan2(across, energy + along)
        wander += (angle - wander + np.pi) % (2 * np.pi) - np.pi
        phases[symbol] += wander
        errors[symbol], weights[symbol] = error / total, 2 * energy
        misfit, count = misfit + error, count + heard
        scatter += max(error - (along**2 + across**2) / energy, 1e-6 * error)
        if size < width * layers:
            continue
        cos, sin, middle = f32(np.cos(angle)), f32(np.sin(angle)), f32((size - 1) / 2)
        moment = lever = spread = f32(0)
        for i in range(u(size)):
            place, w = f32(np.int32(i)) - middle, given[i]
            x, y = real[i] * cos + imag[i] * sin, imag[i] * cos - real[i] * sin
            moment += w * place * (a[i] * y - b[i] * x)
            power = w * place * (a[i] * a[i] + b[i] * b[i])
            lever, spread = lever + power, spread + power * place
        tilt, tilt_weight = tilt + moment / layers, tilt_weight + (spread - lever**2 / energy) / layers**2
        # A CFO leaks each neighbour into a subcarrier, with opposite signs.
        product = norm = f32(0)
        one, two = u(layers), u(2 * layers)
        for i in range(u(size - 2 * layers)):
            w, c, d = given[i + one], a[i + two] - a[i], b[i + two] - b[i]
            x = real[i + one] * cos + imag[i + one] * sin - a[i + one]
            y = imag[i + one] * cos - real[i + one] * sin - b[i + one]
            product, norm = product + w * (c * x + d * y), norm + w * (c * c + d * d)
        leaked, leak_weight = leaked + product, leak_weight + norm
    noise = max(scatter / max(count - len(hops), count / 2), 1e-12)
    for symbol in range(len(hops)):
        weights[symbol] = weights[symbol] / noise + certainties[symbol]
    turn, turn_std = _line(phases, weights, hops, times)
    leak_weight, tilt_weight = max(leak_weight, 1e-9), max(tilt_weight, 1e-9)
    return (
        max(misfit / max(count, 1.0), 1e-12),
        noise,
        leaked / leak_weight,
        np.sqrt(noise / (2 * leak_weight)),
        tilt / tilt_weight,
        np.sqrt(noise / (2 * tilt_weight)),
        turn,
        turn_std,
    )


@kernel
def _line(phases: Real, weights: Real, hops: Integer, times: Real) -> tuple[float, float]:
    """Return the phases' slope as a CFO, and its deviation. Each hop has a phase of its own."""
    along = across = squares = points = mass = span = 0.0
    for hop in range(2):
        total = time = phase = 0.0
        for symbol in range(len(hops)):
            weight = weights[symbol] * (hops[symbol] == hop)
            total, time, phase = (
                total + weight,
                time + weight * times[symbol],
                phase + weight * phases[symbol],
            )
        for symbol in range(len(hops)):
            if hops[symbol] == hop and weights[symbol]:
                weight, x, y = weights[symbol], times[symbol] - time / total, phases[symbol] - phase / total
                along, across, squares = (
                    along + weight * x * y,
                    across + weight * x * x,
                    squares + weight * y * y,
                )
                points, span = points + 1, max(span, 2 * abs(x))
        points, mass = points - (total > 0), mass + total
    if points < 1:
        return 0.0, np.inf
    variance, misfit, freedom = 1 / across, squares - along**2 / across, points - 1
    if freedom and misfit > freedom + 3 * np.sqrt(2 * freedom):
        variance += _WALK * (misfit - freedom) / mass / span**2
    return along / across / (2 * np.pi), np.sqrt(variance) / (2 * np.pi)
