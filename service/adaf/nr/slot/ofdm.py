"""From a slot's samples to its spectrum, and back."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import uint64 as u
from scipy import fft

from adaf.nr.carrier import Carrier
from adaf.nr.slot.algebra import fill_phasors
from adaf.nr.slot.records import View
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel

_SAFE_POWER = (1e-24, 1e24)  # That single precision sums safely.
_WILD = 1e4  # Times the slot's RMS.
_AMPLITUDES = (1e-30, 1e30)
_CONSTANT = 13.4  # One antenna's data pass this F test for a DC offset once in 10,000 slots.
_SURE = 0.004  # A deviation of the prefixes' CFO that cannot pick a wrong turn.
_ADVANCE_PARTS = 8  # The usual window opens an eighth of a prefix early.


@dataclass(frozen=True, slots=True, eq=False)
class Timing:
    """A carrier's symbols: their first samples after the `prefixes`, and the phases of TS 38.211 5.4."""

    size: int
    middle: int
    prefix: int
    advance: int
    length: int
    starts: Integer
    prefixes: Integer
    phases: Real


@dataclass(frozen=True, slots=True, eq=False)
class Slot:
    """Read-only `samples` [M, T], in which the slot begins at `start`, and what they show at a glance.

    Attributes:
        gain: Brings them to unit power.
        means: Each antenna's mean [M], which is a DC offset if it is `constant` from symbol to symbol.
        cfo: The turn from the prefixes to the symbols' ends, which all users share in. It is 0 if it is
            not clear.
    """

    samples: Complex
    start: int
    timing: Timing
    gain: float
    means: Complex
    constant: bool
    cfo: float


@lru_cache(maxsize=256)
def timing_of(carrier: Carrier) -> Timing:
    prefix = min(carrier.prefixes)
    return Timing(
        carrier.fft_size,
        carrier.num_subcarriers // 2,
        prefix,
        prefix // _ADVANCE_PARTS,
        carrier.num_samples,
        carrier.symbol_starts,
        np.array(carrier.prefixes),
        np.angle(carrier.symbol_phases).astype(float),
    )


def open_slot(samples: Complex, carrier: Carrier, start: int) -> Slot:
    """Survey `samples` [M, T]. Raises `InputError` if the slot's are not finite, or are all zeros."""
    timing, first = timing_of(carrier), 0
    if samples.dtype != np.complex64 or not (samples.flags.c_contiguous and samples.flags.aligned):
        first = max(start - timing.size, 0)
        samples = samples[:, first : start + timing.length + timing.size]
    for attempt in range(2):
        with np.errstate(all="ignore"):
            single = np.require(samples, np.complex64, ("C", "A")).view()
        # Requests arrive read-only. Treating all input so keeps the kernels to one signature.
        single.flags.writeable = False
        means = np.empty(len(single), np.complex64)
        power, ratio, cfo, std = _survey(single, start - first, timing.starts, timing.prefixes, means)
        if attempt or _SAFE_POWER[0] < power < _SAFE_POWER[1]:
            break
        samples = samples / np.float64(_peak(samples[:, start - first :][:, : timing.length], start))
    cfo = cfo if std < max(_SURE, abs(cfo) / 4) else 0.0
    return Slot(single, start - first, timing, power**-0.5, means, ratio > _CONSTANT, cfo)


def demodulate(slot: Slot, advance: int, cfo: float, centred: bool) -> View:
    """Return the spectrum, less each antenna's mean if `centred`. Samples that are missing count as 0."""
    timing = slot.timing
    firsts = timing.starts - advance
    times = (firsts + (timing.size - 1) / 2) / timing.size
    angles = -timing.phases - 2 * np.pi * cfo / timing.size * firsts
    step, gain = 2 * np.pi * (timing.middle - cfo) / timing.size, slot.gain / timing.size**0.5
    blocks = np.empty((len(slot.samples), len(firsts), timing.size), np.complex64)
    samples, start = (slot.samples, slot.start) if 0 <= advance <= timing.prefix else _surroundings(slot)
    _cut(samples, firsts + start, slot.means * centred, gain, angles, step, blocks)
    return View(fft.fft(blocks, overwrite_x=True), advance, cfo, centred, times)


def modulate(slot: Slot, spectrum: Complex, advance: int, cfo: float, arrival: int, out: Complex) -> None:
    """Subtract from `out` [M, T] the signal that has this `spectrum` [M, 14, N] once its `cfo` is removed.

    The spectrum's phases are those at the middles of windows that open `advance` early.
    """
    timing, size = slot.timing, slot.timing.size
    bodies, longest = fft.ifft(spectrum, norm="ortho", overwrite_x=True), int(timing.prefixes.max())
    places = np.arange(-longest, size) + arrival + advance
    turns = (cfo * (places - (size - 1) / 2) - timing.middle * places) / size
    factors = (np.exp(2j * np.pi * turns) / slot.gain).astype(np.complex64)
    for symbol, (first, prefix) in enumerate(zip(timing.starts + slot.start, timing.prefixes, strict=True)):
        first += arrival - longest
        own = slice(max(longest - prefix, -first), min(longest + size, out.shape[1] - first))
        turned = factors[own] * np.complex64(np.exp(1j * timing.phases[symbol]))
        out[:, first + own.start : first + own.stop] -= (
            bodies[:, symbol].take(places[own], 1, mode="wrap") * turned
        )


def _surroundings(slot: Slot) -> tuple[Complex, int]:
    """Return the samples about a slot, and its start in them. Those outside it have not been checked."""
    first = max(slot.start - slot.timing.size, 0)
    samples = slot.samples[:, first : slot.start + slot.timing.length + slot.timing.size].copy()
    with np.errstate(all="ignore"):
        samples[~(np.abs(samples) * slot.gain < _WILD)] = 0
    samples.flags.writeable = False
    return samples, slot.start - first


def _peak(samples: Complex, start: int) -> float:
    """Return the largest I or Q value of a slot whose power was out of range, or say what is wrong."""
    if (bad := ~np.isfinite(samples)).any():
        antenna, sample = np.unravel_index(np.argmax(bad), bad.shape)
        raise InputError(
            "non_finite",
            f"samples has {'NaN' if np.isnan(samples[antenna, sample]) else 'infinity'} at antenna "
            f"{antenna}, sample {start + sample} (counted from 0; {bad.sum()} such in the slot); expected "
            "finite samples",
        )
    peak = float(max(np.abs(samples.real).max(), np.abs(samples.imag).max()))
    if peak == 0:
        raise InputError("all_zeros", "samples is all zeros in the slot; expected received samples")
    if not _AMPLITUDES[0] <= peak <= _AMPLITUDES[1]:
        raise InputError(
            "invalid_value",
            f"samples peaks at about 1e{np.log10(peak):.0f}; expected {_AMPLITUDES[0]:g} to "
            f"{_AMPLITUDES[1]:g}. Check the type and the byte order in which they were read",
        )
    return peak


@kernel
def _survey(
    samples: Complex, start: int, starts: Integer, prefixes: Integer, means: Complex
) -> tuple[float, float, float, float]:
    """Return the power, the means' power over their scatter, and the prefixes' CFO with its deviation."""
    count, size = len(starts), starts[1] - starts[0] - prefixes[1]
    products, power, steady, scatter = np.zeros(count, np.complex128), 0.0, 0.0, 0.0
    for antenna in range(len(samples)):
        row, total, squares = samples[antenna].view(np.float32), 0j, 0.0
        for symbol in range(count):
            part = row[2 * (start + starts[symbol] - prefixes[symbol]) : 2 * (start + starts[symbol] + size)]
            real = imag = energy = np.float32(0)
            for i in range(u(len(part) // 2)):
                x, y = part[u(2) * i], part[u(2) * i + u(1)]
                real, imag, energy = real + x, imag + y, energy + x * x + y * y
            mean = complex(real, imag) * (2 / len(part))
            total, squares, power = (
                total + mean,
                squares + abs(mean) ** 2,
                power + float(energy) * 2 / len(part),
            )
        mean = total * (1 / count)
        means[antenna], steady = mean, steady + abs(mean) ** 2
        scatter += (squares - count * abs(mean) ** 2) / (count * (count - 1))
        for symbol in range(count):
            # Echoes spoil a prefix's start.
            early = row[2 * (start + starts[symbol] - 3 * prefixes[1] // 4) : 2 * (start + starts[symbol])]
            late = row[2 * (start + starts[symbol] + size - 3 * prefixes[1] // 4) :]
            real = imag = np.float32(0)
            for i in range(u(len(early) // 2)):
                a, b = early[u(2) * i] - np.float32(mean.real), early[u(2) * i + u(1)] - np.float32(mean.imag)
                x, y = late[u(2) * i] - np.float32(mean.real), late[u(2) * i + u(1)] - np.float32(mean.imag)
                real, imag = real + a * x + b * y, imag + a * y - b * x
            products[symbol] += complex(real, imag)
    total, across = products.sum(), 0.0
    for product in products:
        across += (product * total.conjugate()).imag ** 2 / abs(total) ** 4
    std = np.sqrt(across * count / (count - 1)) / (2 * np.pi) if abs(total) else np.inf
    return power / (count * len(samples)), steady / scatter, np.angle(total) / (2 * np.pi), std


@kernel
def _cut(
    samples: Complex, firsts: Integer, means: Complex, gain: float, angles: Real, step: float, out: Complex
) -> None:
    size = out.shape[2]
    factors = np.empty((2, size), np.float32)
    for symbol in range(len(firsts)):
        low, high = max(-firsts[symbol], 0), min(size, samples.shape[1] - firsts[symbol])
        fill_phasors(factors, gain, angles[symbol], step)
        cos, sin = factors[0, low:], factors[1, low:]
        for antenna in range(len(samples)):
            if high - low < size:
                out[antenna, symbol] = 0
            source = samples[antenna].view(np.float32)[2 * (firsts[symbol] + low) :]
            target = out[antenna, symbol].view(np.float32)[2 * low :]
            real, imag = means[antenna].real, means[antenna].imag
            for i in range(u(max(high - low, 0))):
                x, y = source[u(2) * i] - real, source[u(2) * i + u(1)] - imag
                target[u(2) * i], target[u(2) * i + u(1)] = x * cos[i] - y * sin[i], x * sin[i] + y * cos[i]
