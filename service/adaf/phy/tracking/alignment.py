"""Measures how each block's equalised symbols are turned, tilted and scaled against their constellation.

A block's symbols are x · exp(gain + j·phase - j·timing·f), where f is the subcarrier's frequency in radians
a sample. Decisions measure that best, but only from nearby and while most are right. The fourth power
needs neither, and tells its own error. A block's phase, timing and gain are its alignment.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Complex, Mask, Real, Single
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.slicing import Alphabets, decay, look_up, nearest_level

PHASE, TIMING, GAIN = range(3)
FROM_DATA, FROM_PILOTS = range(2)

# Mean squared distances to the nearest point, in squared half gaps. Under the first a fit is no false lock;
# over the second, decisions measure worse than the fourth power; and random values lie at the third.
_LOCKED, _USABLE, _RANDOM = 0.2, 0.45, 2 / 3
_FEWEST_SYMBOLS = 8
_NARROWEST = 1e-9  # Frequencies of no more variance than this show no timing.
_BETTER = 0.85  # A jump must cut the misfit to this share.
_POWER_VARIANCE = 0.4  # Of the densest constellation's symbols.
_LEAST_SIGNAL = 0.1  # Of a block's power, however much noise was expected.
_MISJUDGED, _DEVIATIONS = 0.2, 3.0  # The noise is known to this share, and so many deviations of chance.
# Soft decisions serve up to these errors, over those predicted and in squared half gaps, in so many steps.
_UNEXPECTED, _SOFTEST, _SOFT_ROUNDS = 3.0, 2.0, 3
_JUMP_STEP = 0.2  # In radians RMS over the band, which keeps a trial inside the fourth power's main lobe.
# A descent stops once a step gains this share of the error, or half of it if locked.
_ROUNDS, _SETTLED = 6, 0.01
# What a step leaves of the error, and of the energy, in single precision.
_LEAST_LEFT, _ROUNDING = 1e-3, 1e-13
_LEAST_TRUST, _FITTED = 0.02, 1.5  # An alignment takes up three real unknowns of a block's complex symbols.
# For the fourth power: the constellation's own noise, its corners' fourth power, and a line's strength from
# which it shows a timing, and at the least.
_SELF_NOISE, _CORNER, _CLEAR_LINE, _FAINTEST_LINE = 0.1, 3.0, 4.0, 0.05

Alignment = tuple[float, float, float]


class Heard(NamedTuple):
    """Equalised `values` and their error `variances` [K, S, A], and the alignments `expected` [3, K, S]."""

    values: Complex
    variances: Real
    expected: Real


class Sent(NamedTuple):
    """The blocks' `pilots` and `data` [K, S, A], and the `frequencies` [K, A] that a timing turns."""

    pilots: Complex
    data: Mask
    frequencies: Real


class Measured(NamedTuple):
    """`values` and their `variances`, [3, K, S, 2]: by quantity, user, block and source."""

    values: Real
    variances: Real


class Symbols(NamedTuple):
    """One block's data, as rows of equal length. `scratch` [2, *] holds them as last turned."""

    real: Real
    imag: Real
    weights: Real
    frequencies: Real
    scratch: Real


@kernel
def phasor(angle: Single) -> tuple[Single, Single]:
    """Return the cosine and sine to 1e-6, in a form that vectorises."""
    f = np.float32
    x = (angle - f(2 * np.pi) * np.rint(angle * f(0.5 / np.pi))) * f(0.25)
    q = x * x
    c = f(1) + q * (f(-1 / 2) + q * (f(1 / 24) + q * (f(-1 / 720) + q * f(1 / 40320))))
    s = x * (f(1) + q * (f(-1 / 6) + q * (f(1 / 120) + q * f(-1 / 5040))))
    c, s = c * c - s * s, f(2) * c * s
    return c * c - s * s, f(2) * c * s


def factors(alignments: Real, frequencies: Real) -> Complex:
    """Return what `alignments` [3, K, S] do to subcarriers at `frequencies` [K, A], as [K, S, A]."""
    return _factors(np.ascontiguousarray(alignments), frequencies)


@kernel
def _factors(alignments: Real, frequencies: Real) -> Complex:
    _, users, blocks = alignments.shape
    out = np.empty((users, blocks, frequencies.shape[1]), np.complex64)
    for k in range(users):
        for s in range(blocks):
            phase, timing = (
                np.float32(alignments[PHASE, k, s] % (2 * np.pi)),
                np.float32(alignments[TIMING, k, s]),
            )
            scale, row, own = np.float32(np.exp(alignments[GAIN, k, s])), out[k, s], frequencies[k]
            for a in range(len(row)):
                cosine, sine = phasor(phase - timing * own[a])
                row[a] = complex(scale * cosine, scale * sine)
    return out


def measure(heard: Heard, sent: Sent, alphabets: Alphabets, reach: float) -> Measured:
    """Measure what was `heard`. Jumps of timing are sought within ±`reach` samples."""
    measured = Measured(*np.empty((2, *heard.expected.shape, 2)))
    _measure(Heard._make(map(np.ascontiguousarray, heard)), sent, alphabets, float(reach), measured)
    return measured


@kernel
def _measure(heard: Heard, sent: Sent, alphabets: Alphabets, reach: float, measured: Measured) -> None:
    (values, variances, expected), unknown = heard, (np.inf, np.inf, np.inf)
    rows, scratch = np.empty((4, values.shape[2]), np.float32), np.empty((2, values.shape[2]), np.float32)
    for k in range(len(values)):
        levels, frequencies = alphabets.levels[k, : alphabets.sizes[k]], sent.frequencies[k]
        carried, table = (0.0, 0.0, 0.0), (alphabets.log_misfits[k], alphabets.log_variances[k])
        for s in range(values.shape[1]):
            own, errors, data, count = values[k, s], variances[k, s], sent.data[k, s], 0
            guess = (expected[PHASE, k, s], expected[TIMING, k, s], expected[GAIN, k, s])
            for a in range(len(own)):
                if data[a]:
                    rows[0, count], rows[1, count] = own[a].real, own[a].imag
                    rows[2, count], rows[3, count] = np.float32(1) / errors[a], frequencies[a]
                    count += 1
            alignment, spread = (guess[0] + carried[0], guess[1] + carried[1], guess[2] + carried[2]), unknown
            if count >= _FEWEST_SYMBOLS:
                symbols = Symbols(rows[0, :count], rows[1, :count], rows[2, :count], rows[3, :count], scratch)
                alignment, spread, locked = _from_data(symbols, levels, table, alignment, reach)
                if locked:
                    carried = (alignment[0] - guess[0], alignment[1] - guess[1], alignment[2] - guess[2])
            known, known_spread = guess, unknown
            if count < len(own):
                known, known_spread = _from_pilots(
                    own, errors, sent.pilots[k, s], frequencies, alignment if count else guess
                )
            for i in range(3):
                # Beside data, pilots only pick the turn: their scale may be stated wrongly.
                trusted = i == PHASE or count < _FEWEST_SYMBOLS
                measured.values[i, k, s, FROM_DATA], measured.variances[i, k, s, FROM_DATA] = (
                    alignment[i],
                    spread[i],
                )
                measured.values[i, k, s, FROM_PILOTS] = known[i]
                measured.variances[i, k, s, FROM_PILOTS] = known_spread[i] if trusted else np.inf


@kernel
def _from_pilots(
    values: Complex, variances: Real, pilots: Complex, frequencies: Real, guess: Alignment
) -> tuple[Alignment, Alignment]:
    along, tilt, energy, moment, inertia, power, count = 0j, 0j, 0.0, 0.0, 0.0, 0.0, 0
    for a in range(len(values)):
        if pilots[a] != 0:
            weight, f = 1 / np.float64(variances[a]), np.float64(frequencies[a])
            cosine, sine = phasor(np.float32(guess[TIMING] * f))
            product = weight * values[a] * np.conj(pilots[a]) * complex(cosine, sine)
            own = weight * (pilots[a].real ** 2 + pilots[a].imag ** 2)
            along, tilt, count = along + product, tilt + f * product, count + 1
            energy, moment, inertia = energy + own, moment + f * own, inertia + f * f * own
            power += weight * (np.float64(values[a].real) ** 2 + np.float64(values[a].imag) ** 2)
    size = abs(along)
    if not size > 0:
        return guess, (np.inf, np.inf, np.inf)
    # Whatever the pilots leave unexplained counts as noise, if that is more than was expected.
    noise = max((power - size * size / energy) / max(count - 1, 1), 1.0)
    spread, centre = noise * energy / (2 * size * size), moment / energy
    width = inertia / energy - centre * centre
    slope = ((tilt - centre * along) / along).imag / width if width > _NARROWEST else 0.0
    alignment = (np.arctan2(along.imag, along.real), guess[TIMING] - slope, np.log(size / energy))
    return alignment, (spread, spread / width if width > _NARROWEST else np.inf, spread)


@kernel
def _from_data(
    symbols: Symbols, levels: Real, table: tuple[Real, Real], start: Alignment, reach: float
) -> tuple[Alignment, Alignment, bool]:
    """Return the alignment, its variances, and whether decisions were good enough to give it."""
    alignment, spread, misfit = _by_decisions(symbols, levels, start)
    if misfit < _LOCKED:
        return alignment, spread, True

    half_gap, count = (levels[1] - levels[0]) / 2, len(symbols.real)
    weight = power = width = 0.0
    for a in range(count):
        weight += symbols.weights[a]
        power += symbols.weights[a] * (symbols.real[a] ** 2 + symbols.imag[a] ** 2)
        width += symbols.frequencies[a] ** 2
    power, noise, width = power / weight, count / weight, width / count
    signal = max(power - noise, _LEAST_SIGNAL * power, 1e-30)
    gain_spread = (_POWER_VARIANCE + 2 * noise / signal + (noise / signal) ** 2) / (4 * count)
    # Power that may be all noise only bounds the gain.
    if np.exp(2 * start[GAIN]) < signal < noise * (_MISJUDGED + _DEVIATIONS / np.sqrt(count)):
        signal, gain_spread = np.exp(2 * start[GAIN]), np.inf
    gain = 0.5 * np.log(signal)
    blind, blind_spread, _ = _by_fourth_power(symbols, (start[PHASE], start[TIMING], gain), noise / signal)
    tried = _by_decisions(symbols, levels, (blind[PHASE], start[TIMING], gain))
    if tried[2] < misfit:
        alignment, spread, misfit = tried
    # Only a block that fits far worse than its noise allows is searched for a jump.
    if misfit > max(_LOCKED, 3 * noise / signal / half_gap**2):
        step = _JUMP_STEP / np.sqrt(width + 1e-12)
        strongest, jumped = 0.0, blind
        for i in range(-int(reach / step), int(reach / step) + 1):
            trial, _, strength = _by_fourth_power(
                symbols, (start[PHASE], start[TIMING] + i * step, gain), 0.0
            )
            if strength > strongest:
                strongest, jumped = strength, trial
        turns = 2 * len(levels)
        for i in range(2 * turns):
            timing = jumped[TIMING] if i < turns else start[TIMING]
            tried = _by_decisions(symbols, levels, (jumped[PHASE] + i * np.pi / 2 / turns, timing, gain))
            if tried[2] < _BETTER * min(misfit, _USABLE):
                alignment, spread, misfit = tried
            if misfit < _LOCKED:
                break
    # A fit to few symbols, or to noisy ones, can look better than it is.
    errors = noise / signal
    usable = misfit * (1 + _FEWEST_SYMBOLS / count) < _USABLE and errors < _USABLE / _RANDOM * half_gap**2
    if not usable:
        alignment, spread = blind, (blind_spread[PHASE], blind_spread[TIMING], gain_spread)
    # Through noise that is much as predicted, soft decisions show the phase better than either.
    shown = max(look_up(misfit * half_gap**2, *table), errors)
    if misfit > _LOCKED and shown < min(_UNEXPECTED * errors, _SOFTEST * half_gap**2):
        phase, variance = _by_posteriors(
            symbols,
            levels,
            (alignment[PHASE], start[TIMING] if not usable else alignment[TIMING], gain),
            noise / shown,
        )
        alignment, spread = (
            (phase, alignment[TIMING], alignment[GAIN]),
            (variance, spread[TIMING], spread[GAIN]),
        )
    return alignment, spread, usable


@kernel
def _by_posteriors(symbols: Symbols, levels: Real, start: Alignment, scale: float) -> tuple[float, float]:
    """Climb the phase's likelihood, with the weights times `scale`. Return it, and its variance."""
    phase, information, f = start[PHASE], 0.0, np.float32
    count, half_gap = f(len(levels)), f((levels[1] - levels[0]) / 2)
    for _ in range(_SOFT_ROUNDS):
        real, imag = _turn(symbols, (phase, start[TIMING], start[GAIN]))
        score = information = 1e-30
        for a in range(len(real)):
            weight = f(scale) * symbols.weights[a]
            x, y = (
                _soft_level(real[a], weight, count, half_gap),
                _soft_level(imag[a], weight, count, half_gap),
            )
            own = 2 * weight * (imag[a] * x - real[a] * y)
            score, information = score + own, information + own * own
        phase += score / information
    return phase, 1 / information


@kernel
def _soft_level(value: Single, precision: Single, count: Single, half_gap: Single) -> Single:
    """Return the posterior mean over the nearest level and the next."""
    near, f = nearest_level(value, count, half_gap), np.float32
    step = nearest_level(near + (f(2) if value > near else f(-2)) * half_gap, count, half_gap) - near
    odds = decay(step * (step - f(2) * (value - near)) * precision)
    return near + step * odds / (f(1) + odds)


@kernel
def _turn(symbols: Symbols, alignment: Alignment) -> tuple[Real, Real]:
    real, imag = symbols.scratch[0, : len(symbols.real)], symbols.scratch[1, : len(symbols.real)]
    phase, timing = np.float32(alignment[PHASE] % (2 * np.pi)), np.float32(alignment[TIMING])
    scale = np.float32(np.exp(-alignment[GAIN]))
    given_real, given_imag, frequencies = symbols.real, symbols.imag, symbols.frequencies
    for a in range(len(real)):
        cosine, sine = phasor(timing * frequencies[a] - phase)
        real[a] = scale * (given_real[a] * cosine - given_imag[a] * sine)
        imag[a] = scale * (given_real[a] * sine + given_imag[a] * cosine)
    return real, imag


@kernel
def _by_decisions(symbols: Symbols, levels: Real, alignment: Alignment) -> tuple[Alignment, Alignment, float]:
    """Descend from `alignment`. Return the nearest lock, its variances, and its misfit."""
    count, half_gap = np.float32(len(levels)), np.float32((levels[1] - levels[0]) / 2)
    weights, frequencies, size = symbols.weights, symbols.frequencies, len(symbols.real)
    misfit, spread, width = np.inf, np.inf, 0.0
    for _ in range(_ROUNDS):
        real, imag = _turn(symbols, alignment)
        along = across = tilt = energy = moment = inertia = error = total = np.float32(0)
        for a in range(size):
            x, y = nearest_level(real[a], count, half_gap), nearest_level(imag[a], count, half_gap)
            off_x, off_y, weight, f = real[a] - x, imag[a] - y, weights[a], frequencies[a]
            turn, own = weight * (off_y * x - off_x * y), weight * (x * x + y * y)
            along += weight * (off_x * x + off_y * y)
            across, tilt = across + turn, tilt + f * turn
            energy, moment, inertia = energy + own, moment + f * own, inertia + f * f * own
            error, total = error + weight * (off_x * off_x + off_y * off_y), total + weight
        centre = np.float64(moment) / energy
        width = np.float64(inertia) / energy - centre * centre
        slope = (tilt - centre * across) / (energy * width) if width > _NARROWEST else 0.0
        turned, grown = np.float64(across) / energy, np.float64(along) / energy
        alignment = (
            alignment[PHASE] + turned - slope * centre,
            alignment[TIMING] - slope,
            alignment[GAIN] + np.log1p(max(grown, -0.5)),
        )
        gained = energy * (turned * turned + grown * grown + slope * slope * width)
        left = max(
            np.float64(error - gained), np.float64(_LEAST_LEFT * error), np.float64(_ROUNDING * energy)
        )
        misfit = left / total / half_gap**2
        # Wrong decisions hide the error: random ones say nothing.
        trust = max(1 - (misfit / _RANDOM) ** 2, _LEAST_TRUST)
        spread = float(left / (size - _FITTED) / (2 * energy * trust**4))
        if gained < error * (_SETTLED if misfit > _LOCKED else 0.5):
            break
    return alignment, (spread, spread / width if width > _NARROWEST else np.inf, spread), misfit


@kernel
def _by_fourth_power(
    symbols: Symbols, alignment: Alignment, noise: float
) -> tuple[Alignment, Alignment, float]:
    """Return the nearest alignment that the fourth power shows, its variances, and the line's strength."""
    real, imag = _turn(symbols, alignment)
    weights, frequencies, f = symbols.weights, symbols.frequencies, np.float32
    floor = f(np.exp(2 * alignment[GAIN]) * (noise + _SELF_NOISE))
    along = across = along_tilt = across_tilt = power = inertia = f(0)
    for a in range(len(real)):
        x, y = real[a] * real[a] - imag[a] * imag[a], f(2) * real[a] * imag[a]
        # Faded subcarriers count less, and noise far outside the constellation no more than its corners.
        weight = weights[a] * floor / (f(1) + weights[a] * floor) / max(x * x + y * y, f(_CORNER))
        u, v = weight * (y * y - x * x), f(-2) * weight * x * y
        along, across = along + u, across + v
        along_tilt, across_tilt = along_tilt + frequencies[a] * u, across_tilt + frequencies[a] * v
        power, inertia = power + u * u + v * v, inertia + frequencies[a] ** 2 * (u * u + v * v)
    line, width = complex(along, across), np.float64(inertia) / (power + 1e-30)
    strength = (np.float64(along) ** 2 + np.float64(across) ** 2) / (power + 1e-30)
    # Chance gives a line of strength 1, which must not count.
    spread = 1 / (2 * 4**2 * max(strength - 1, _FAINTEST_LINE))
    slope = (
        (complex(along_tilt, across_tilt) / line).imag / (4 * width)
        if width > _NARROWEST and strength > _CLEAR_LINE
        else 0.0
    )
    found = (
        alignment[PHASE] + np.arctan2(line.imag, line.real) / 4,
        alignment[TIMING] - slope,
        alignment[GAIN],
    )
    return found, (spread, spread / width if slope else np.inf, np.inf), strength
