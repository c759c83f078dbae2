"""Finds where each user's echoes lie, from the spectrum in delay of its DM-RS."""

from functools import lru_cache

import numpy as np
from numba import uint64 as u
from scipy import fft

from adaf.nr.slot.records import Streams
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.jit import kernel

# In FFT lengths. The type 2 DM-RS repeats in delay after a sixth, and so do its other ports.
RANGE = _EARLIEST, _LATEST = -0.05, 0.13
_PREFIX = 9 / 128
_FOLDS = 4
_TAPERED = 72  # Subcarriers. With fewer, a taper's main lobe would reach the next port.
_LOBE = (
    3 / 60**0.5
)  # Blackman's main lobe is so many cells wide to each side, times the root of its fall in dB.
_FEWEST_UNKNOWNS = 3  # With fewer, the other ports on the comb move the peak.
_FLOOR_BINS = 64
_FLOOR_DEVIATIONS, _FLOOR_MARGIN = 3.0, 1.3
ALL_ECHOES, STRONG_ECHOES = 10**-4.5, 10**-1.3  # Of the strongest.
NOT_FITTED = np.empty((0, 0, 0, 0), np.complex64)


def resolves(width: int) -> bool:
    """Tell whether so many subcarriers show more of the echoes than their mean."""
    return width >= _TAPERED


def fold(values: Complex, mixer: Complex | None = None) -> Complex:
    """Mix the antennas of `values` [M, ...], by default down to a few, which show the delays as well."""
    if mixer is None and len(values) <= _FOLDS:
        return np.ascontiguousarray(values)
    mixer = _mixer(len(values)) if mixer is None else mixer
    folded: Complex = (mixer @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
    return folded


def scan(
    heard: Complex, known: Complex, fitted: Complex, streams: Streams, origins: Real, depth: float
) -> Real:
    """Return each user's centre and radius of delays in FFT lengths, and its strongest echo's power: [3, U].

    `heard` is [F, R, the band]. `known` [S, R, W] holds the delays `origins` [U]. Where `heard` is what a fit
    has left, `fitted` [S, F, R, W] are the channels that it took; else it is empty. Echoes count down to
    `depth` times the strongest.
    """
    size = max(1 << (5 * known.shape[2] // 4).bit_length(), 128)
    # The kernel checks no index.
    origins = np.array([origin if abs(origin) < 0.5 else 0.0 for origin in origins.tolist()])
    spectra = fft.ifft(_matched(heard, known, fitted, streams, size), overwrite_x=True)
    return _extents(spectra, streams, origins, depth)


@lru_cache(maxsize=16)
def _mixer(antennas: int) -> Complex:
    phases = np.random.default_rng(0).random(antennas)
    mixer: Complex = np.exp(2j * np.pi * phases) * (
        np.arange(antennas) % _FOLDS == np.arange(_FOLDS)[:, None]
    )
    return mixer.astype(np.complex64)


@kernel
def _matched(heard: Complex, known: Complex, fitted: Complex, streams: Streams, size: int) -> Complex:
    out = np.zeros((len(known), len(heard), known.shape[1], size), np.complex64)
    for stream, width in enumerate(streams.widths):
        taper = np.ones(width, np.float32)
        for i in range(u(width if width >= _TAPERED else 0)):
            # A polynomial stands for Blackman's window.
            x = (np.float32(np.int32(i)) + np.float32(0.5)) * np.float32(2 / width) - np.float32(1)
            taper[i] = (np.float32(1) - x * x) * (np.float32(1) - x * x) * (np.float32(1) - x * x)
        for row in range(known.shape[1]):
            sent, energy = known[stream, row].view(np.float32), np.float32(0)
            for i in range(u(2 * width)):
                energy += sent[i] * sent[i]
            for folded in range(len(heard)):
                source = heard[folded, row].view(np.float32)[
                    2 * (streams.firsts[stream] - streams.tiles[0]) :
                ]
                target = out[stream, folded, row].view(np.float32)
                for i in range(u(width)):
                    a, b = taper[i] * sent[u(2) * i], taper[i] * sent[u(2) * i + u(1)]
                    x, y = source[u(2) * i], source[u(2) * i + u(1)]
                    target[u(2) * i], target[u(2) * i + u(1)] = a * x + b * y, a * y - b * x
                for i in range(width if len(fitted) else 0):
                    out[stream, folded, row, i] += fitted[stream, folded, row, i] * (
                        taper[i] * energy / width
                    )
    return out


@kernel(nogil=False)
def _extents(spectra: Complex, streams: Streams, origins: Real, depth: float) -> Real:
    size = spectra.shape[3]
    out, powers = np.empty((3, len(origins))), np.empty(size, np.float32)
    for user, origin in enumerate(origins):
        powers.fill(0)
        width, freedom = 0, 0.0
        for stream in range(len(spectra)):
            if streams.users[stream] == user:
                width, freedom = streams.widths[stream], streams.freedoms[stream]
                rows = spectra[stream].reshape(-1, size)
                for index in range(len(rows)):
                    row = rows[index].view(np.float32)
                    for i in range(u(size)):
                        powers[i] += (
                            row[u(2) * i] * row[u(2) * i] + row[u(2) * i + u(1)] * row[u(2) * i + u(1)]
                        )
        peak, best, cell = 0, -1.0, size / width
        for i in range(round((_EARLIEST - origin) * size), round((_LATEST - origin) * size) + 1):
            likely = 1.0 if -_PREFIX / 4 <= i / size + origin <= _PREFIX else 0.5
            if powers[i] * likely > best:
                peak, best = i, powers[i] * likely
        before, top, after = powers[peak - 1], powers[peak], powers[peak + 1]
        bend = before - 2 * top + after
        centre = peak + (min(max((before - after) / (2 * bend), -0.5), 0.5) if bend < 0 else 0.0)
        radius, threshold = max(_PREFIX / 2 * size - cell, 0.0), max(_floor(powers), depth * top)
        if freedom * width < _FEWEST_UNKNOWNS:
            centre = (_PREFIX / 8 - origin) * size
        elif width >= _TAPERED and top <= threshold:
            centre = (_PREFIX / 4 - origin) * size
        elif width >= _TAPERED:
            low, high, total, moment = peak, peak, 0.0, 0.0
            for i in range(peak - int(_PREFIX / 2 * size), peak + int(1.1 * _PREFIX * size) + 1):
                if powers[i] > threshold:
                    low, high = min(low, i), max(high, i)
                    total, moment = total + powers[i], moment + i * powers[i]
            first = min(_inside(powers, low, 1, threshold, cell), centre)
            last = max(_inside(powers, high, -1, threshold, cell), centre)
            # The middle needs the fewest functions, and the centroid gives the truest leakage.
            middle, half = (first + last) / 2, (last - first) / 2
            centre = min(max(moment / total, middle - 0.3 * half), middle + 0.3 * half)
            radius = half + abs(centre - middle)
        out[0, user], out[1, user], out[2, user] = origin + centre / size, radius / size, top
    return out


@kernel
def _floor(powers: Real) -> float:
    """Return the level that noise and other users seldom pass, from two quantiles of their own."""
    some = np.empty(_FLOOR_BINS, np.float32)
    for i in range(_FLOOR_BINS):
        some[i] = powers[(2 * i + 1) * len(powers) // (2 * _FLOOR_BINS)]
    low = middle = np.float32(1e-30)
    for value in some:
        rank = 0
        for i in range(u(_FLOOR_BINS)):
            rank += some[i] < value
        low = max(low, value) if rank < _FLOOR_BINS // 6 else low
        middle = max(middle, value) if rank < _FLOOR_BINS // 2 else middle
    return float(float(middle) * min(float(middle / low), 2.0) ** _FLOOR_DEVIATIONS * _FLOOR_MARGIN)


@kernel
def _inside(powers: Real, edge: int, step: int, threshold: float, cell: float) -> float:
    """Return the place of the outermost echo, whose main lobe sinks below the threshold at `edge`."""
    at = edge
    while abs(at - edge) < 3 * cell and powers[at + step] > powers[at]:
        at += step
    return float(
        edge + step * min(abs(at - edge), _LOBE * cell * np.sqrt(10 * np.log10(powers[at] / threshold)))
    )
