"""The functions of frequency that a channel is made of.

A channel whose echoes span q cells of a patch's resolution all but lies among the first q + 3 prolate
functions. They are tabled for some values of q, and stretched to each patch.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numba import uint64 as u
from scipy import linalg

from adaf.nr.slot.records import COLUMN, FIRST, LEVEL, ORDERS, STREAM, WIDTH, Fit, Streams
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

SPANS = np.array([0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 48])
_ORDERS = np.ceil(SPANS).astype(np.int64) + 3 + (SPANS > 8)
_POINTS = 640
_RUN = 1e8  # Products between two checkpoints.


@cache
def prolates() -> Real:
    """Return the functions at unit power, float32 [levels, orders, points], from Slepian's matrix."""
    table, index = np.zeros((len(SPANS), _ORDERS[-1], _POINTS), np.float32), np.arange(_POINTS)
    for level, (span, count) in enumerate(zip(SPANS, _ORDERS, strict=True)):
        diagonal = ((_POINTS - 1) / 2 - index) ** 2 * np.cos(np.pi * span / _POINTS)
        beside = index[1:] * (_POINTS - index[1:]) / 2
        wanted = (_POINTS - count, _POINTS - 1)
        vectors = linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=wanted)[1]
        table[level, :count] = np.sqrt(_POINTS) * vectors.T[::-1]
    return table


def runs_of_tiles(fit: Fit, symbols: int) -> Iterator[tuple[int, int]]:
    """Yield the edges of runs of tiles, so short that work on some `symbols` can be stopped in time."""
    tiles = len(fit.starts) - 1
    size = fit.taps.shape[1] / tiles + fit.taps.shape[2]
    step = max(int(_RUN / (symbols * size**2 * (size + _POINTS))), 1)
    for first in range(0, tiles, step):
        checkpoint()
        yield first, min(first + step, tiles)


@kernel
def cut_patches(streams: Streams, radii: Real) -> tuple[Integer, Integer]:
    """Return the patches and each tile's first, for the users' `radii` in FFT lengths."""
    tiles, count, column = streams.tiles, 0, 0
    patches, starts = np.empty((len(tiles) * len(streams.users), 6), np.int64), np.zeros(len(tiles), np.int64)
    for tile in range(len(tiles) - 1):
        for stream in range(len(streams.users)):
            first = max(tiles[tile], streams.firsts[stream])
            width = min(tiles[tile + 1], streams.firsts[stream] + streams.widths[stream]) - first
            if width <= 0:
                continue
            most, level = max(int(streams.freedoms[stream] * width), 2), 0
            span = 2 * radii[streams.users[stream]] * width
            while level + 1 < len(SPANS) and SPANS[level] < span and _ORDERS[level + 1] <= most:
                level += 1
            patch = patches[count]
            patch[STREAM], patch[FIRST], patch[WIDTH], patch[LEVEL] = stream, first, width, level
            patch[ORDERS], patch[COLUMN] = min(_ORDERS[level], most), column
            count, column = count + 1, column + patch[ORDERS]
        starts[tile + 1] = count
    return patches[:count], starts


@kernel
def functions_of(patches: Integer, first: int, width: int, table: Real) -> Real:
    """Return the functions of a tile's patches on its subcarriers, float32 [columns, `width`]."""
    out = np.zeros((patches[-1, COLUMN] + patches[-1, ORDERS] - patches[0, COLUMN], width), np.float32)
    for patch in patches:
        step = np.float32(_POINTS / patch[WIDTH])
        for order in range(patch[ORDERS]):
            source = table[patch[LEVEL], order]
            target = out[patch[COLUMN] - patches[0, COLUMN] + order, patch[FIRST] - first :]
            for i in range(u(patch[WIDTH])):
                place = (np.float32(np.int32(i)) + np.float32(0.5)) * step - np.float32(0.5)
                below = np.int32(place)
                share = place - np.float32(below)
                target[i] = source[u(below)] + share * (source[u(below) + u(1)] - source[u(below)])
    return out
