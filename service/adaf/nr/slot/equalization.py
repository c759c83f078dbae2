"""Equalisation: LMMSE on each subcarrier, given a mean and a variance for all that each stream sends.

With G = HᴴR⁻¹H and the variances V, the estimate is x̄ + (G + V⁻¹)⁻¹(HᴴR⁻¹y - Gx̄). Subcarriers are the
innermost axis, with real and imaginary parts apart, so that every loop vectorises.
"""

import numpy as np
from numba import float32 as f32
from numba import uint64 as u

from adaf.nr.slot.basis import functions_of, prolates, runs_of_tiles
from adaf.nr.slot.records import COLUMN, FIRST, ORDERS, STREAM, WIDTH, Course, Fit, Reading, Streams
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel

_TINY = np.float32(1e-12)


def equalize(
    reading: Reading, streams: Streams, rows: Integer, means: Complex, variances: Real
) -> tuple[Complex, Real]:
    """Return the unbiased estimates less their means [S, 14, W], and one over their variances.

    Symbol s has `means[:, rows[s]]`, or none if that row is -1. `variances` are float32 [S, 14]. Nothing is
    written where they are 0.
    """
    shape, fit = (*variances.shape, max(streams.widths.tolist())), reading.fit
    out, precisions = np.empty(shape, np.complex64), np.empty(shape, np.float32)
    for tiles in runs_of_tiles(fit, len(rows)):
        given = reading.view.spectrum, streams, fit, reading.course, rows, means, variances
        _equalize_tiles(*given, prolates(), tiles, out, precisions)
    return out, precisions


@kernel
def _equalize_tiles(
    spectrum: Complex,
    streams: Streams,
    fit: Fit,
    course: Course,
    rows: Integer,
    means: Complex,
    variances: Real,
    table: Real,
    tiles: tuple[int, int],
    out: Complex,
    precisions: Real,
) -> None:
    for tile in range(tiles[0], tiles[1]):
        patches, first = fit.patches[fit.starts[tile] : fit.starts[tile + 1]], streams.tiles[tile]
        count, width = len(patches), streams.tiles[tile + 1] - first
        if not count:
            continue
        functions = functions_of(patches, first, width, table)
        channels = np.empty((count, 2 * len(spectrum), width), np.float32)
        gram = np.empty((count, count, 2, width), np.float32)
        filters, mixer = np.empty_like(channels), np.empty_like(gram)
        matched, work = np.empty((count, 2, width), np.float32), np.empty((2, width), np.float32)
        trust, spread, last = np.empty((count, width), np.float32), np.zeros(count, np.float32), -1
        for symbol in range(len(rows)):
            wanted, moved, changed, noise = False, last < 0, False, 1.0
            for k in range(count):
                stream = patches[k, STREAM]
                user = streams.users[stream]
                wanted |= variances[stream, symbol] > 0
                moved |= course.dopplers[user] > 0 or streams.hops[user, symbol] != streams.hops[user, last]
                changed |= variances[stream, symbol] != spread[k]
                noise += course.errors[user, symbol] * (variances[stream, symbol] > 0)
            if not wanted:
                continue
            last = symbol
            if moved:
                for k in range(count):
                    weights = course.weights[streams.users[patches[k, STREAM]], symbol]
                    own = functions[patches[k, COLUMN] - patches[0, COLUMN] :][: patches[k, ORDERS]]
                    _respond(fit.taps, weights, patches[k, COLUMN], own, 1.0, channels[k])
                    _respond(fit.filters, weights, patches[k, COLUMN], own, 1 / noise, filters[k])
                _gram(channels, filters, gram)
            if moved or changed:
                for k in range(count):
                    spread[k] = variances[patches[k, STREAM], symbol]
                _invert(gram, spread, mixer, trust, work)
            _match(spectrum, symbol, first, filters, matched, work)
            for k in range(count if rows[symbol] >= 0 else 0):
                stream, at = patches[k, STREAM], patches[k, FIRST] - first
                source = means[stream, rows[symbol]].view(np.float32)
                source = source[2 * (patches[k, FIRST] - streams.firsts[stream]) :]
                work.fill(0)
                real, imag = work[0, at:], work[1, at:]
                for i in range(u(patches[k, WIDTH])):
                    real[i], imag[i] = -source[u(2) * i], -source[u(2) * i + u(1)]
                for j in range(count):
                    _add_product(gram[j, k], work, matched[j])
            for k in range(count):
                stream, at = patches[k, STREAM], patches[k, FIRST] - first
                if spread[k] > 0:
                    work.fill(0)
                    for j in range(count):
                        _add_product(mixer[k, j], matched[j], work)
                    own = patches[k, FIRST] - streams.firsts[stream]
                    target, kept = (
                        out[stream, symbol].view(np.float32)[2 * own :],
                        precisions[stream, symbol, own:],
                    )
                    real, imag, given = work[0, at:], work[1, at:], trust[k, at:]
                    for i in range(u(patches[k, WIDTH])):
                        target[u(2) * i], target[u(2) * i + u(1)] = real[i], imag[i]
                    for i in range(u(patches[k, WIDTH])):
                        kept[i] = given[i]


@kernel
def responses(
    streams: Streams, fit: Fit, course: Course, stream: int, symbols: Integer, table: Real
) -> Complex:
    """Return one stream's channel in some `symbols` [R], as complex64 [M, R, its width]."""
    antennas = fit.taps.shape[2]
    out = np.empty((antennas, len(symbols), streams.widths[stream]), np.complex64)
    for index, patch in enumerate(fit.patches):
        if patch[STREAM] == stream:
            functions = functions_of(fit.patches[index : index + 1], patch[FIRST], patch[WIDTH], table)
            parts = np.empty((2 * antennas, patch[WIDTH]), np.float32)
            for row, symbol in enumerate(symbols):
                _respond(
                    fit.taps,
                    course.weights[streams.users[stream], symbol],
                    patch[COLUMN],
                    functions,
                    1.0,
                    parts,
                )
                for m in range(antennas):
                    target = out[m, row].view(np.float32)[2 * (patch[FIRST] - streams.firsts[stream]) :]
                    real, imag = parts[2 * m], parts[2 * m + 1]
                    for i in range(u(patch[WIDTH])):
                        target[u(2) * i], target[u(2) * i + u(1)] = real[i], imag[i]
    return out


@kernel
def _respond(taps: Complex, weights: Complex, column: int, functions: Real, scale: float, out: Real) -> None:
    """Set `out` [2M, width] to each antenna's real and imaginary response."""
    mixed = np.zeros((len(functions), len(out) // 2), np.complex64)
    for occasion, weight in enumerate(weights):
        weight = np.complex64(weight * scale)
        for order in range(len(functions)):
            for m in range(u(len(out) // 2)):
                mixed[order, m] += weight * taps[occasion, column + order, m]
    np.dot(mixed.view(np.float32).T, functions, out)


@kernel
def _add_product(one: Real, other: Real, out: Real) -> None:
    a, b, c, d, real, imag = one[0], one[1], other[0], other[1], out[0], out[1]
    for i in range(u(len(real))):
        real[i] += a[i] * c[i] - b[i] * d[i]
    for i in range(u(len(real))):
        imag[i] += a[i] * d[i] + b[i] * c[i]


@kernel
def _add_conjugate_product(one: Real, other: Real, out: Real) -> None:
    a, b, c, d, real, imag = one[0], one[1], other[0], other[1], out[0], out[1]
    for i in range(u(len(real))):
        real[i], imag[i] = real[i] + a[i] * c[i] + b[i] * d[i], imag[i] + a[i] * d[i] - b[i] * c[i]


@kernel
def _gram(channels: Real, filters: Real, out: Real) -> None:
    out.fill(0)
    for k in range(len(out)):
        for j in range(k + 1):
            for m in range(0, channels.shape[1], 2):
                _add_conjugate_product(filters[k, m : m + 2], channels[j, m : m + 2], out[k, j])
            for i in range(u(out.shape[3] if j < k else 0)):
                out[j, k, 0, i], out[j, k, 1, i] = out[k, j, 0, i], -out[k, j, 1, i]


@kernel
def _match(spectrum: Complex, symbol: int, first: int, filters: Real, out: Real, work: Real) -> None:
    out.fill(0)
    real, imag = work[0], work[1]
    for m in range(len(spectrum)):
        source = spectrum[m, symbol].view(np.float32)[2 * first :]
        for i in range(u(len(real))):
            real[i], imag[i] = source[u(2) * i], source[u(2) * i + u(1)]
        for k in range(len(out)):
            _add_conjugate_product(filters[k, 2 * m : 2 * m + 2], work, out[k])


@kernel
def _invert(gram: Real, variances: Real, out: Real, precisions: Real, work: Real) -> None:
    """Set `out` to (I + GV)⁻¹, with each row scaled to unit gain. This form allows variances of 0."""
    count, width = len(gram), u(gram.shape[3])
    for k in range(count):
        for j in range(count):
            source, target = gram[k, j].reshape(-1), out[k, j].reshape(-1)
            for i in range(u(2) * width):
                target[i] = source[i] * variances[j]
        for i in range(width):
            out[k, k, 0, i] += f32(1)
    factor = work[0]
    for k in range(count):
        pivot = out[k, k, 0]
        for i in range(width):
            factor[i], pivot[i] = f32(1) / max(pivot[i], f32(1)), f32(1)
        out[k, k, 1].fill(0)
        _scale(out[k], factor)
        for row in range(count):
            if row != k:
                source, target = out[row, k].reshape(-1), work.reshape(-1)
                for i in range(u(2) * width):
                    target[i], source[i] = -source[i], f32(0)
                for j in range(count):
                    _add_product(work, out[k, j], out[row, j])
    for k in range(count):
        work.fill(0)
        for j in range(count):
            _add_product(out[k, j], gram[j, k], work)
        left, precision = out[k, k, 0], precisions[k]
        for i in range(width):
            gain = max(factor[i], _TINY)
            precision[i], factor[i] = gain / max(left[i], _TINY), f32(1) / gain
        _scale(out[k], factor)


@kernel
def _scale(rows: Real, factor: Real) -> None:
    for j in range(len(rows)):
        real, imag = rows[j, 0], rows[j, 1]
        for i in range(u(len(factor))):
            real[i], imag[i] = real[i] * factor[i], imag[i] * factor[i]
