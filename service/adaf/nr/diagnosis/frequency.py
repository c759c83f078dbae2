"""Causes in frequency: an offset beyond the search, and a phase term of another carrier frequency."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft, ndimage

from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from adaf.nr.diagnosis.dmrs import cures
from adaf.nr.diagnosis.records import Cure, Heard
from adaf.nr.diagnosis.scene import Scene
from adaf.nr.grant import Grant
from adaf.nr.resources import resource_map
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex, Real, power

_SEARCHED = 4  # Up to this CFO the receiver's own search is the cure. Beyond it the samples are mixed down.
_MEASURED = 0.05  # A CFO with a larger deviation was assumed, and not measured.
_SHIFTS = 3  # The shifts that are tried, of those that match.
_STEPS_PER_SYMBOL = 512  # Of the turn from one symbol to the next.
_DMRS_WEIGHT = 3.0  # A DM-RS shows its symbol's phase whole, and data only within a quarter turn.
_ABOUT_BEST, _AS_GOOD, _MOST_TURNS = 0.92, 0.98, 16
_CLEAR_FIT = 0.7  # For each symbol. A channel that moves fits no one turn so well.
_MOST_DOUBT = 0.012  # Of the CFO within symbols. A turn further from it is tried, however unsure that is.
_LEAST_SLIP = 0.004  # The two measures of a CFO differ by so much in any case.
_STEP_ROUNDS = 8  # At 15 kHz an error of so many symbol rates makes a step of 20° in mid-slot.
_FIELD, WRONG_FREQUENCY = "carrier_frequency_hz", "wrong_carrier_frequency"


def offsets(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Find the subcarriers on which the DM-RS came, and so the CFO."""
    reading, (places, sent) = scene.reading, scene.dmrs(grant)
    lag, grid = 2 * grant.dmrs_type + 2, np.zeros((len(places), scene.size), np.complex64)
    np.put_along_axis(grid, places, sent[0], axis=1)
    received = scene.spectrum[:, grant.dmrs_symbols]
    turns = (
        (np.roll(received, -lag, axis=2) * received.conj()).sum(axis=0),
        np.roll(grid, -lag, axis=1) * grid.conj(),
    )
    likeness = np.abs(fft.ifft((fft.fft(turns[0]) * fft.fft(turns[1]).conj()).sum(axis=0)))
    peaks = (np.argsort(-likeness)[: 2 * _SHIFTS] + scene.size // 2) % scene.size - scene.size // 2
    # A low-PAPR sequence has the same turns at any shift, so they place it only roughly.
    near = range(-_SEARCHED, _SEARCHED + 1)
    shifts = {*peaks.tolist(), *near, *(int(peaks[0]) + step for step in near if grant.transform_precoding)}
    matches = {
        shift: match.share for shift in shifts if (match := scene.match(grant, shift=shift)).significant
    }
    heard = scene.outcome[grant.user_id]
    doubtful = heard.user.cfo is None or abs(scene.cfo) > reading.max_cfo / 2 or any(scene.beside(grant))
    for shift in sorted(matches, key=lambda shift: -matches[shift])[:_SHIFTS]:
        if matches[shift] < max(matches.values()) / 2:
            break
        if shift and not shift % (SUBCARRIERS_PER_PRB // 2):
            yield from _renumbered(scene, grant, shift)
        if abs(shift) > _SEARCHED:
            cfo = shift + scene.cfo
            turned = (
                reading.stream
                * np.exp(-2j * np.pi * cfo / scene.size * np.arange(len(reading.stream)))[:, None]
            )
            yield Cure(replace(reading, stream=turned, max_cfo=0.5), partial(_beyond, scene, cfo))
        elif abs(shift) + 1 > reading.max_cfo and (shift or doubtful):
            yield Cure(replace(reading, max_cfo=abs(shift) + 1.0), partial(_beyond, scene, 0.0))


def _renumbered(scene: Scene, grant: Grant, shift: int) -> Iterator[Cure]:
    """Subcarriers count from the carrier's edge, and a low-PAPR sequence from the allocation's."""
    if grant.transform_precoding and not shift % SUBCARRIERS_PER_PRB:
        yield from cures(scene, grant, {"first_prb": grant.first_prb + shift // SUBCARRIERS_PER_PRB}, None)
    count = scene.carrier.num_prb - 2 * shift // SUBCARRIERS_PER_PRB
    try:
        reading = replace(scene.reading, carrier=replace(scene.carrier, num_prb=count)).amended({}, ())
    except InputError:
        return
    detail = f"the slot fits with the carrier's num_prb {count}, and not with {scene.carrier.num_prb}"
    if reading:
        yield Cure(
            reading,
            Notice("wrong_carrier_width", detail, ("carrier.num_prb",), {"carrier.num_prb": count}),
            None,
        )


def _beyond(scene: Scene, removed: float, cured: Heard) -> Notice | None:
    cfo, limit = removed + (cured.user.cfo or 0), scene.reading.max_cfo
    if abs(cfo) <= limit or not (cured.passed or cured.within_std < _MEASURED):
        return None
    enough = min(math.ceil(2 * abs(cfo) + 0.5) / 2, scene.size / 2)
    hertz = cfo * scene.carrier.subcarrier_spacing_hz
    detail = f"the CFO is {cfo:+.2f} ({hertz / 1e3:+.1f} kHz), beyond max_cfo = {limit:g}; "
    detail += f"raise max_cfo to {enough:g}" + ", or correct the tuning" * bool(removed)
    return Notice("cfo_out_of_range", detail, ("max_cfo",), {"max_cfo": enough})


def phase_terms(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Find the turn from symbol to symbol that the CFO within symbols does not explain.

    It shows the frequency only modulo the symbol rate, so a value is given only for a usual slip.
    """
    heard, carrier = scene.outcome[grant.user_id], scene.carrier
    if not heard.found:
        return
    spacing, times = carrier.subcarrier_spacing_hz, carrier.symbol_starts / scene.size
    rate, stated = scene.size / (scene.size + scene.prefix), carrier.carrier_frequency_hz
    sums, orders, origins = _symbol_turns(scene, grant)

    def fit(phases: Real) -> Real:
        """Say how well it fits if the symbols lag by these `phases` [..., 14], in turns."""
        left = (heard.within - scene.cfo) * times - phases
        fits: Real = (sums * np.exp(-2j * np.pi * orders * (left - left[..., origins]))).real.sum(axis=-1)
        return fits

    # At 15 kHz the long prefix in mid-slot adds a step, which comes round only after 137 symbol rates.
    rounds = 137 if len({*np.diff(carrier.symbol_starts).tolist()}) > 1 else 1
    steps = np.arange(_STEPS_PER_SYMBOL) / _STEPS_PER_SYMBOL - 0.5
    errors = rate * np.add.outer(np.fft.fftfreq(rounds, 1 / rounds)[:: 1 + 2 * (rounds > 1)], steps)
    scene.budget.spend(SYMBOLS_PER_SLOT * errors.size)
    fits, doubt = fit(errors[..., None] * times), min(4 * heard.within_std + _LEAST_SLIP, _MOST_DOUBT)
    least, nearby = _ABOUT_BEST * fits.max(), np.linspace(-doubt, doubt, 15)[:, None] * times
    for value in _usual_slips(stated):
        other = replace(carrier, carrier_frequency_hz=value)
        phases = np.angle(carrier.symbol_phases / other.symbol_phases) / (2 * np.pi)
        if fit(phases + nearby).max() >= least > fit(nearby).max():
            detail = f"the symbols' phases fit {_FIELD} {round(value or 0) or 'null'}, and not {stated:.12g}"
            yield Cure(
                replace(scene.reading, carrier=other),
                Notice(WRONG_FREQUENCY, detail, (_FIELD,), {_FIELD: value}),
            )
    # Quarter turns that the DM-RS symbols happen to miss fit as well as none.
    peaks = (fits >= max(least, _AS_GOOD * fit(nearby).max())) & (
        fits == ndimage.maximum_filter(fits, (5, 15), mode="wrap")
    )
    gain_db = None if scene.moves(grant) and fits.max() < _CLEAR_FIT * np.count_nonzero(sums) else 3.0
    for error in errors[peaks][np.argsort(-fits[peaks])][:_MOST_TURNS].tolist():
        if abs(error - rate * round(error / rate)) > doubt or abs(error) > _STEP_ROUNDS * rate:
            frequency = (stated or 0) + error * spacing
            frequency += rounds * rate * spacing * (frequency < 0)
            other = replace(carrier, carrier_frequency_hz=frequency)
            yield Cure(
                replace(scene.reading, carrier=other), partial(_misstated, carrier, error, rate), gain_db
            )


def _misstated(carrier: Carrier, error: float, rate: float, cured: Heard) -> Notice | None:
    """The disagreement that is left corrects the cure's `error`. If that leaves none, it cured another."""
    error += 0 if cured.turn is None else cured.within - cured.turn
    slip, spacing = error - rate * round(error / rate), carrier.subcarrier_spacing_hz
    if abs(slip) < 4 * cured.within_std + _LEAST_SLIP and abs(error) < _STEP_ROUNDS * rate:
        return None
    detail = "the symbols carry a phase term of TS 38.211 section 5.4, but carrier_frequency_hz is left out"
    if carrier.carrier_frequency_hz:
        detail = (
            f"the symbols turn as if {_FIELD} were out by about {round(-slip * spacing, -1):+.0f} Hz, "
            f"give or take a multiple of {rate * spacing:.0f} Hz"
        )
    return Notice(WRONG_FREQUENCY, f"{detail}; give the centre frequency that the sender used", (_FIELD,))


def _usual_slips(stated: float | None) -> list[float | None]:
    """The sender applies no phase term, or the frequency is in another unit."""
    scaled = [round((stated or 0) * unit, 3) for unit in (1e3, 1e6, 1e9)]
    return [None, *(value for value in scaled if 1e8 < value < 1e11)] if stated else []


def _symbol_turns(scene: Scene, grant: Grant) -> tuple[Complex, Real, list[int]]:
    """Return phasors that have turned `orders` times as far as each symbol, since its `origins` symbol."""
    sums, orders, origins = (
        np.zeros(SYMBOLS_PER_SLOT, complex),
        np.full(SYMBOLS_PER_SLOT, 4.0),
        [0] * SYMBOLS_PER_SLOT,
    )
    width, data = SUBCARRIERS_PER_PRB * grant.num_prb, resource_map(scene.carrier, grant).data
    for first, symbols, pilots in grant.hops:
        band = slice(first, first + width)
        own = [_channel(scene, grant, symbol)[..., band] for symbol in pilots]
        others = [_channel(scene, each, each.dmrs_symbols[0])[..., band] for each in scene.beside(grant)]
        channels = np.concatenate([own[0], *others]).T
        gram = channels.mT.conj() @ channels
        gram += np.eye(gram.shape[1]) * (0.01 * power(own[0]).sum(axis=1).mean() + 1e-12)
        filters = np.linalg.solve(gram, channels.mT.conj())[:, : grant.num_layers]
        values = (filters @ scene.spectrum[..., band].transpose(2, 0, 1)).T
        values = fft.ifft(values, norm="ortho") if grant.transform_precoding else values
        for symbol in symbols:
            # Limited, so that a fade's noise does not drown the rest. QAM's fourth power is negative.
            row = values[symbol][:, data[symbol]]
            sums[symbol] = -((row / np.maximum(np.abs(row) / 1.5, 1)) ** 4).sum() / (0.6 * row.size + 1e-9)
            origins[symbol] = pilots[0]
        for symbol, channel in zip(pilots, own, strict=True):
            sums[symbol], orders[symbol] = (
                _DMRS_WEIGHT * np.vdot(own[0], channel) / (power(own[0]).sum() + 1e-30),
                1,
            )
        sums[pilots[0]] = 0
    return sums, orders, origins


def _channel(scene: Scene, grant: Grant, symbol: int) -> Complex:
    """Return the layers' channels [layers, R, N] in one DM-RS symbol, as running means over a PRB."""
    places, sent = scene.dmrs(grant)
    index = grant.dmrs_symbols.index(symbol)
    products = scene.spectrum[:, symbol, places[index]] * sent[:, index, None].conj()
    # The mean delay is taken out first, so that the mean does not span a turn.
    lag = 2 * grant.dmrs_type + 2
    slope = np.exp(
        1j * np.angle(np.vdot(products[..., :-lag], products[..., lag:])) / lag * np.arange(sent.shape[2])
    )
    smooth = partial(ndimage.uniform_filter1d, size=SUBCARRIERS_PER_PRB, mode="constant")
    channels = np.zeros((len(sent), *scene.spectrum.shape[::2]), np.complex64)
    channels[..., places[index]] = smooth(products / slope) / smooth(power(sent[:, index, None])) * slope
    return channels
