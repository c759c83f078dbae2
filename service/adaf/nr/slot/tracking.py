"""Tracking: the phases at which a user's equalised symbols best fit their constellation.

The DM-RS leave the turn in doubt by whole cycles between them, and one alone leaves it to the CFO within that
symbol. The data settle it, and show phase noise too.
"""

import numpy as np
from numba import float32 as f32
from numba import uint64 as u

from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

_PHASES = 64  # In a quarter turn, after which QAM repeats.
_MOST_VALUES = 256  # Of a symbol.
_SHARPEST = 10.0  # Precision times the squared distance between levels. More would magnify misfits.
_STEPS = 3000  # Of the turn, through all that differ from symbol to symbol.
_OUTLIER = 10.0  # The most that the CFO within symbols can hold against a turn, in nats.
_WORTH = 8.0  # What a symbol must gain to leave the line, in nats.


@kernel
def track(
    values: Real,
    precisions: Real,
    offsets: Integer,
    levels: int,
    hops: Integer,
    times: Real,
    certainties: Real,
    expected: float,
    std: float,
) -> tuple[float, Real, float]:
    """Return what to add to the turn and to each symbol's phase [14], and the log-likelihood that this gains.

    The CFO within symbols has the turn's change `expected`, with deviation `std`.
    """
    count, per_radian = len(times), _PHASES / (np.pi / 2)
    fits, spans = _fits(values, precisions, offsets, levels), np.zeros(count)
    for symbol in range(count - 1, -1, -1):
        if certainties[symbol]:
            for other in range(count):
                if hops[other] == hops[symbol]:
                    spans[other] = 2 * np.pi * (times[other] - times[symbol])
    best, change, plain = -np.inf, 0.0, 0.0
    for step in range(-_STEPS // 2, _STEPS // 2):
        trial = step / _STEPS / (times[2] - times[1])
        total = -min(((trial - expected) / std) ** 2 / 2, _OUTLIER) - abs(trial)
        for symbol in range(count):
            total += fits[symbol, round(trial * spans[symbol] * per_radian) & (_PHASES - 1)]
            if certainties[symbol] and spans[symbol]:
                total += certainties[symbol] / 2 * (np.cos(trial * spans[symbol]) - 1)
        plain = plain if step else total
        if total > best:
            best, change = total, trial

    # Phase noise is followed outwards from each DM-RS.
    phases, wanders = np.zeros(count), np.zeros(count, np.int64)
    for distance in range(1, count):
        for symbol in range(count):
            nearest = -2 * count
            for other in range(count):
                if (
                    certainties[other]
                    and hops[other] == hops[symbol]
                    and abs(other - symbol) < abs(nearest - symbol)
                ):
                    nearest = other
            if abs(nearest - symbol) != distance:
                continue
            line, last = (
                round(change * spans[symbol] * per_radian),
                wanders[symbol + (1 if nearest > symbol else -1)],
            )
            gain = 0.0
            for wander in range(last - _PHASES // 4, last + _PHASES // 4 + 1):
                more = fits[symbol, (line + wander) & (_PHASES - 1)] - fits[symbol, line & (_PHASES - 1)]
                more -= _WORTH * (0.5 if last else 1.0)
                if more > gain:
                    gain, wanders[symbol] = more, wander
            best += gain
    for symbol in range(count):
        phases[symbol] = change * spans[symbol] + wanders[symbol] / per_radian
    return change, phases, best - plain


@kernel
def _fits(values: Real, precisions: Real, offsets: Integer, levels: int) -> Real:
    """Return each symbol's log-likelihood at each phase, by the nearest points: [14, phases]."""
    out, per_step = np.zeros((len(offsets) - 1, _PHASES)), f32(np.sqrt((levels**2 - 1) / 6))
    some, top = np.empty((3, 2 * _MOST_VALUES), np.float32), f32(levels / 2 - 0.5)
    real, imag, weights = some[0], some[1], some[2]
    for symbol in range(len(out)):
        count = 0
        for i in range(
            offsets[symbol], offsets[symbol + 1], (offsets[symbol + 1] - offsets[symbol]) // _MOST_VALUES | 1
        ):
            real[count], imag[count] = values[0, i] * per_step, values[1, i] * per_step
            weights[count], count = min(precisions[i] / per_step**2, _SHARPEST), count + 1
        for phase in range(_PHASES if count else 0):
            cos, sin = f32(np.cos(phase * np.pi / 2 / _PHASES)), f32(np.sin(phase * np.pi / 2 / _PHASES))
            total = f32(0)
            for i in range(u(count)):
                x, y = abs(real[i] * cos + imag[i] * sin), abs(imag[i] * cos - real[i] * sin)
                x, y = x - min(np.floor(x) + f32(0.5), top), y - min(np.floor(y) + f32(0.5), top)
                total += weights[i] * (x * x + y * y)
            out[symbol, phase] = -total
    return out
