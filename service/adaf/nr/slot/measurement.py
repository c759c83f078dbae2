"""Monitoring: a user's CFO, delay and SINR, from the symbols that have passed a CRC, or from its DM-RS."""

import math

import numpy as np

from adaf.nr.slot.comparison import compare, line, quality
from adaf.nr.slot.offsets import LEAKAGE, rest_of
from adaf.nr.slot.records import Measurement, Offset, Place, Reading, Symbols
from adaf.phy.numerics.arrays import Mask, Real

_SIGNIFICANT = 5.0  # In deviations.
_ALWAYS_ALIKE = 0.003  # Echoes and the sender's own errors part the two measures of a CFO by less than this.
_UNCONFIRMED = 2.5  # Users can mislead each other's fit, and one that fails is the likeliest to have been.
_SHIFT_SCATTER = 0.4  # How far one slot's mean Doppler shift strays, over the largest shift.


def from_known(
    reading: Reading, place: Place, symbols: Symbols, sent: Real, known: Mask | None
) -> Measurement:
    user, view, sync, course = place.user, reading.view, reading.sync, reading.course
    evm, least, _ = quality(*symbols, place)
    weights = symbols.precisions if known is None else symbols.precisions * known
    seen = compare(
        symbols.values, weights, sent, least, place, view.times, sync.phases[user], course.certainties[user]
    )
    size, delay = view.spectrum.shape[2], mean_delay(reading, user)
    # The transform swaps what a CFO and a delay do.
    if place.precoded:
        per_tilt = place.data.shape[1] / (2 * math.pi)
        left, std, twist, twist_std = seen.tilt * per_tilt, seen.tilt_std * per_tilt, 0.0, 0.0
    else:
        left, std, delay = seen.leak, seen.leak_std, delay - seen.tilt * size / (2 * math.pi)
        twisted = abs(seen.twist) > _SIGNIFICANT * seen.twist_std
        twist, twist_std = (seen.twist, seen.twist_std) if twisted else (0.0, 0.0)
    # A drifting sample clock shifts each subcarrier by its own amount. The CFO is that of the carrier.
    arm, turn = place.middle + seen.centroid, None
    within = view.cfo + rest_of(reading, user) + left - (twist - float(sync.drifts[user]) / size) * arm
    if seen.turn_std < math.inf:
        value, cycle = seen.turn - twist * arm, 1 / float(view.times[2] - view.times[1])
        turn = Offset(
            value - cycle * round((value - within) / cycle), math.hypot(seen.turn_std, twist_std * arm)
        )
    sinr = _sinr(seen.errors, place)
    misread = seen.misread + LEAKAGE * max(left**2 - 4 * std**2, 0) * sinr
    doppler = float(course.dopplers[user])
    return Measurement(
        Offset(within, std), turn, delay, sinr, evm, seen.errors, seen.phases, doppler, seen.walk, misread
    )


def from_pilots(reading: Reading, place: Place, symbols: Symbols, within: Offset) -> Measurement:
    evm, _, errors = quality(*symbols, place)
    within = Offset(within.value, within.std * (_UNCONFIRMED if len(reading.sync.cfos) > 1 else 1))
    phases, weights = reading.sync.phases[place.user], reading.course.certainties[place.user]
    turn = Offset(*line(phases, weights, place.hops, reading.view.times)[:2])
    # The DM-RS give the turn but for whole cycles, among which the CFO within symbols must choose.
    delay, doppler = mean_delay(reading, place.user), float(reading.course.dopplers[place.user])
    gaps = np.diff(reading.view.times[weights > 0])
    chosen = turn.std < math.inf and (8 * within.std * gaps.max() < 1 or disagree(within, turn, doppler))
    return Measurement(
        within, turn if chosen else None, delay, _sinr(errors, place), evm, errors, phases, doppler
    )


def mean_delay(reading: Reading, user: int) -> float:
    """Return the mean arrival in the middle of the slot."""
    sync, view, lag = reading.sync, reading.view, complex(reading.fit.lags[user])
    rest = -math.atan2(lag.imag, max(lag.real, abs(lag.imag))) * view.spectrum.shape[2] / (2 * math.pi)
    return float(sync.centres[user] + sync.drifts[user] * view.times[-1] / 2 + rest)


def disagree(within: Offset, turn: Offset | None, doppler: float) -> bool:
    """Tell whether the CFO within symbols contradicts the turn between them."""
    if turn is None:
        return False
    allowed = _SIGNIFICANT * math.hypot(within.std, turn.std) + _ALWAYS_ALIKE + doppler
    return abs(within.value - turn.value) > allowed


def cfo_of(measured: Measurement) -> Offset:
    """Join the two measures. Where they disagree, only that within symbols is free of the carrier's phase."""
    (value, std), turn = measured.within, measured.turn
    if turn is not None and disagree(measured.within, turn, measured.doppler):
        std = math.hypot(std, (value - turn.value) / 2)
    elif turn is not None:
        share = turn.std**2 / (turn.std**2 + std**2 + _ALWAYS_ALIKE**2)
        value, std = turn.value + share * (value - turn.value), turn.std * math.sqrt(1 - share)
    return Offset(value, math.hypot(max(std, measured.walk), _SHIFT_SCATTER * measured.doppler))


def _sinr(errors: Real, place: Place) -> float:
    counts, error, total = place.offsets.tolist(), 0.0, 0
    for symbol, own in enumerate(errors.tolist()):
        if not math.isnan(own):
            size = counts[symbol + 1] - counts[symbol]
            error, total = error + own * size, total + size
    return max(total, 1) / max(error, 1e-12 * total, 1e-12)
