"""Fits a tile's streams together, in each occasion, to what they are known to send.

One matrix of products among the regressors and the antennas holds all that is needed. So cover codes, shared
ports and leakage need no special case.
"""

import numpy as np
from numba import uint64 as u

from adaf.nr.slot.basis import cut_patches, functions_of, prolates, runs_of_tiles
from adaf.nr.slot.records import COLUMN, FIRST, ORDERS, STREAM, WIDTH, Fit, Streams
from adaf.nr.slot.solving import solve_tile
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel


def fit_channels(
    spectrum: Complex,
    streams: Streams,
    symbols: Integer,
    known: Complex,
    slopes: Complex,
    radii: Real,
    whiten: bool,
) -> Fit:
    """Fit the `symbols` [R], in which the streams are heard to send `known` [S, R, W].

    `slopes` are the derivatives of those in the users' CFOs, or empty. `radii` are in FFT lengths. Unless
    asked to `whiten`, it takes all that is not fitted for white noise.
    """
    fit = _new_fit(streams, symbols, radii, len(spectrum))
    for first, last in runs_of_tiles(fit, len(symbols)):
        _fit_tiles(spectrum, streams, symbols, known, slopes, whiten, prolates(), first, last, fit)
    return fit


@kernel(nogil=False)
def _new_fit(streams: Streams, symbols: Integer, radii: Real, antennas: int) -> Fit:
    patches, starts = cut_patches(streams, radii)
    users, tiles, occasions = len(radii), len(starts) - 1, 0
    for symbol in symbols:
        occasions = max(occasions, streams.occasions[symbol] + 1)
    shape = (occasions, patches[-1, COLUMN] + patches[-1, ORDERS], antennas)
    return Fit(
        patches,
        starts,
        np.empty(shape, np.complex64),
        np.empty(shape, np.complex64),
        np.zeros((tiles, users, occasions, occasions), np.complex128),
        np.zeros((users, occasions)),
        np.zeros((users, occasions)),
        np.zeros((users, occasions)),
        np.zeros((users, 2)),
        np.zeros(users, np.complex128),
        np.zeros(users),
        np.zeros((users, users)),
        np.zeros(tiles),
        np.zeros(tiles, np.bool_),
        np.zeros(shape[1]),
    )


@kernel
def _fit_tiles(
    spectrum: Complex,
    streams: Streams,
    symbols: Integer,
    known: Complex,
    slopes: Complex,
    whiten: bool,
    table: Real,
    first_tile: int,
    last_tile: int,
    fit: Fit,
) -> None:
    patches, starts, occasions, antennas = fit.patches, fit.starts, len(fit.taps), len(spectrum)
    for tile in range(first_tile, last_tile):
        own, first = patches[starts[tile] : starts[tile + 1]], streams.tiles[tile]
        if not len(own):
            continue
        functions = functions_of(own, first, streams.tiles[tile + 1] - first, table)
        size = len(functions) * (2 if len(slopes) else 1) + antennas
        products, elements = np.zeros((occasions, size, size), np.complex128), 0.0
        for row, symbol in enumerate(symbols):
            occasion, usable = streams.occasions[symbol], np.ones(functions.shape[1], np.float32)
            if occasion < streams.pilot_occasions:
                for i in range(len(usable)):
                    usable[i] = streams.usable[symbol, first - streams.tiles[0] + i]
                    elements += usable[i]
            rows = np.zeros((2, size, len(usable)), np.float32)
            for offset in range(0, size - antennas, len(functions)):
                _regressors(
                    slopes if offset else known, row, streams, own, first, functions, usable, rows, offset
                )
            _add_products(spectrum, symbol, first, usable, rows, products[occasion])
        solve_tile(products, elements, whiten, streams, tile, functions, fit)


@kernel
def _regressors(
    known: Complex,
    row: int,
    streams: Streams,
    patches: Integer,
    first: int,
    functions: Real,
    usable: Real,
    out: Real,
    offset: int,
) -> None:
    for patch in patches:
        source = known[patch[STREAM], row].view(np.float32)[
            2 * (patch[FIRST] - streams.firsts[patch[STREAM]]) :
        ]
        at, kept = patch[FIRST] - first, usable[patch[FIRST] - first :]
        for order in range(patch[ORDERS]):
            column = patch[COLUMN] - patches[0, COLUMN] + order
            function, real, imag = (
                functions[column, at:],
                out[0, offset + column, at:],
                out[1, offset + column, at:],
            )
            for i in range(u(patch[WIDTH])):
                weight = function[i] * kept[i]
                real[i], imag[i] = weight * source[u(2) * i], weight * source[u(2) * i + u(1)]


@kernel
def _add_products(spectrum: Complex, symbol: int, first: int, usable: Real, rows: Real, out: Complex) -> None:
    """Put the antennas after the regressors in `rows` [2, q, width], and add ZᴴZ to `out` [q, q]."""
    size = len(out)
    for antenna in range(len(spectrum)):
        source = spectrum[antenna, symbol].view(np.float32)[2 * first :]
        real, imag = rows[0, size - len(spectrum) + antenna], rows[1, size - len(spectrum) + antenna]
        for i in range(u(len(usable))):
            real[i], imag[i] = usable[i] * source[u(2) * i], usable[i] * source[u(2) * i + u(1)]
    flat = rows.reshape(2 * size, len(usable))
    parts = np.dot(flat, flat.T)
    for i in range(size):
        for j in range(size):
            out[i, j] += complex(
                parts[i, j] + parts[size + i, size + j], parts[i, size + j] - parts[size + i, j]
            )
