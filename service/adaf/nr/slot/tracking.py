"""Tracking: the gains and phases at which a user's equalised symbols best fit their constellation.

The DM-RS leave the turn in doubt by whole cycles between them, and one alone leaves it to the CFO within that
symbol. The data settle it, and show phase noise and steps too.
"""

from typing import NamedTuple

import numpy as np
from numba import float32 as f32
from numba import uint64 as u

from adaf.nr.slot.decisions import by_symbol
from adaf.nr.slot.records import Offset, Place, Symbols
from adaf.phy.numerics.arrays import Integer, Real, phasors
from adaf.phy.numerics.jit import kernel

_PHASES = 64  # In a quarter turn, after which QAM repeats.
_STATES, _PER_RADIAN = 4 * _PHASES, 2 * _PHASES / np.pi
_MOST_VALUES = 256  # Of a symbol.
_SHARPEST = 10.0  # Precision times the squared distance between levels. More would magnify misfits.
_TURNS = 3000  # That are tried, among all that differ from symbol to symbol.
# In nats: the most that the CFO within symbols holds against a turn, any step of phase, and a quarter turn.
_OUTLIER, _STEP, _QUARTER = 10.0, 6.0, 12.0
_LEAST_GAIN, _GAIN_DEVIATIONS = 0.1, 4.0  # Of a step in power.
_LEAST_PHASE = 0.02


class Track(NamedTuple):
    """The `symbols` as corrected, what was added to the turn and the `phases` [14], and the nats gained."""

    symbols: Symbols
    turn: float
    phases: Real
    gain: float


def track(symbols: Symbols, place: Place, times: Real, certainties: Real, within: Offset) -> list[Track]:
    """Return the paths about the best steady turn and about the leakage's, the better first.

    `within` is that turn, less the present one. A path that changes nothing is left out.
    """
    counts, gains = np.diff(place.offsets), _gains(symbols, place.offsets)
    if stepped := (gains != 1).any():
        scales = np.repeat(gains, counts).astype(np.float32)
        symbols = Symbols(symbols.values / scales, symbols.precisions * np.minimum(scales, 1) ** 2)
    fits = _fits(*symbols, place.offsets, place.levels)
    spans, steady, plain = _steady(fits, place.hops, times, certainties, *within)
    tracks, tried = list[Track](), list[Real]([] if stepped else [np.zeros(len(times))])
    paths = [(*_path(fits, place.hops, spans, certainties, turn), turn) for turn in (steady, within.value)]
    for total, phases, turn in sorted(paths, key=lambda path: _prior(path[2], *within) - path[0]):
        if all(np.abs(phases - other).max() > _LEAST_PHASE * (1 + 10 * len(tracks)) for other in tried):
            turned = (symbols.values[0] + 1j * symbols.values[1]) * np.repeat(phasors(-phases), counts)
            corrected = Symbols(np.stack([turned.real, turned.imag]), symbols.precisions)
            tracks.append(Track(corrected, turn, phases, total - _prior(turn, *within) - plain))
            tried.append(phases)
    return tracks


def _gains(symbols: Symbols, offsets: Integer) -> Real:
    """Return each symbol's size where it differs from 1 by more than chance, and 1 elsewhere."""
    values, precisions = symbols
    trust = precisions / (1 + precisions)
    weights = np.maximum(by_symbol(trust**2, offsets), 1e-30)
    powers = (
        by_symbol(trust * (trust * (values[0] ** 2 + values[1] ** 2) - 1 / (1 + precisions)), offsets)
        / weights
    )
    least = np.maximum(_GAIN_DEVIATIONS / np.sqrt(np.maximum(np.diff(offsets), 1) * weights), _LEAST_GAIN)
    return np.where(np.abs(powers - 1) > least, np.sqrt(np.maximum(powers, 0.01)), 1.0)


@kernel
def _fits(values: Real, precisions: Real, offsets: Integer, levels: int) -> Real:
    """Return each symbol's log-likelihood at each phase, by the nearest points: [14, phases]."""
    out, per_step = np.zeros((len(offsets) - 1, _PHASES)), f32(np.sqrt((levels**2 - 1) / 6))
    some, top = np.empty((3, 2 * _MOST_VALUES), np.float32), f32(levels / 2 - 0.5)
    real, imag, weights = some[0], some[1], some[2]
    for symbol in range(len(out)):
        first, last, count = offsets[symbol], offsets[symbol + 1], 0
        for i in range(first, last, (last - first) // _MOST_VALUES | 1):
            real[count], imag[count] = values[0, i] * per_step, values[1, i] * per_step
            weights[count], count = min(precisions[i] / per_step**2, _SHARPEST), count + 1
        for phase in range(_PHASES if count else 0):
            cos, sin, total = f32(np.cos(phase / _PER_RADIAN)), f32(np.sin(phase / _PER_RADIAN)), f32(0)
            for i in range(u(count)):
                x, y = abs(real[i] * cos + imag[i] * sin), abs(imag[i] * cos - real[i] * sin)
                x, y = x - min(np.floor(x) + f32(0.5), top), y - min(np.floor(y) + f32(0.5), top)
                total += weights[i] * (x * x + y * y)
            out[symbol, phase] = -total
    return out


@kernel
def _prior(turn: float, expected: float, std: float) -> float:
    return min(((turn - expected) / std) ** 2 / 2, _OUTLIER) + abs(turn)


@kernel
def _steady(
    fits: Real, hops: Integer, times: Real, certainties: Real, expected: float, std: float
) -> tuple[Real, float, float]:
    """Return each symbol's phase for a unit of turn, the best turn, and the log-likelihood of none."""
    spans = np.zeros(len(times))
    for symbol in range(len(times) - 1, -1, -1):
        for other in range(len(times) if certainties[symbol] else 0):
            if hops[other] == hops[symbol]:
                spans[other] = 2 * np.pi * (times[other] - times[symbol])
    best, steady, plain = -np.inf, 0.0, 0.0
    for step in range(-_TURNS // 2, _TURNS // 2):
        turn = step / _TURNS / (times[2] - times[1])
        total = -_prior(turn, expected, std)
        for symbol in range(len(times)):
            total += fits[symbol, round(turn * spans[symbol] * _PER_RADIAN) & (_PHASES - 1)]
            if certainties[symbol] and spans[symbol]:
                total += certainties[symbol] / 2 * (np.cos(turn * spans[symbol]) - 1)
        plain = plain if step else total
        if total > best:
            best, steady = total, turn
    return spans, steady, plain


@kernel
def _path(fits: Real, hops: Integer, spans: Real, certainties: Real, turn: float) -> tuple[float, Real]:
    """Viterbi's search for each symbol's departure from a turn. Return its log-likelihood and the phases."""
    costs, totals = np.empty(2 * _STATES), np.zeros((len(spans), _STATES))
    for i in range(2 * _STATES):
        distance = min(i % _STATES, _STATES - i % _STATES)
        costs[i] = _STEP + _QUARTER * distance / _PHASES if distance else 0.0
    for symbol in range(len(spans)):
        own, line = totals[symbol], round(turn * spans[symbol] * _PER_RADIAN)
        for state in range(_STATES if symbol else 0):
            own[state] = -np.inf
        for before in range(_STATES if symbol else 0):
            last, cost = totals[symbol - 1, before], costs[_STATES - before :]
            joined = 1.0 if hops[symbol] == hops[symbol - 1] else 0.0
            for state in range(u(_STATES)):
                total = last - joined * cost[state]
                own[state] = total if total > own[state] else own[state]
        for state in range(_STATES):
            own[state] += fits[symbol, (line + state) & (_PHASES - 1)]
            if certainties[symbol]:
                own[state] += (
                    certainties[symbol] / 2 * (np.cos(turn * spans[symbol] + state / _PER_RADIAN) - 1)
                )
    phases, after, result = np.zeros(len(spans)), 0, 0.0
    for symbol in range(len(spans) - 1, -1, -1):
        best, chosen, last = -np.inf, 0, symbol + 1 == len(spans)
        for state in range(_STATES):
            total = totals[symbol, state]
            if not last and hops[symbol] == hops[symbol + 1]:
                total -= costs[_STATES + after - state]
            if total > best:
                best, chosen = total, state
        after, result = chosen, best if last else result
        phases[symbol] = (
            turn * spans[symbol] + ((chosen + _STATES // 2) % _STATES - _STATES // 2) / _PER_RADIAN
        )
    return result, phases
