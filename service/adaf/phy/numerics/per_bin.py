"""Products and inverses of one small matrix an FFT bin, worked on several bins at once.

Arrays are C-contiguous complex64, [rows, columns, bins], with a multiple of `LANES` bins. Large operands
are read far faster in the tiles that `mix` makes, [bins / LANES, rows, columns, LANES].
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer
from adaf.phy.numerics.blas import H, N
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.lanes import (
    LANES,
    add_times,
    filled,
    imags,
    load,
    maximum,
    prefetch,
    reals,
    store,
    times_j,
)

RESOLVED = 1e-6  # Single precision resolves no more than this of a Gram matrix.
# Values are fetched this far ahead. The processor foresees neither so many rows, nor the next page of a tile.
_AHEAD, _AHEAD_IN_TILES = 2 * LANES, 128 * LANES
_LEAST_GAIN = 1e-12


class Form(NamedTuple):
    """How a product's operands are taken (N or H), its scale, and whether it is known to be Hermitian."""

    first: int = N
    second: int = N
    scale: float = 1.0
    hermitian: bool = False


class Solved(NamedTuple):
    """For rows u = z G + noise with z of variance V: W = (V G + noise)⁻¹, and u W's gains and errors.

    `inverses` is [P, K, K, bins]. The others are [P, K, bins], and real though their type is complex.
    """

    inverses: Complex
    gains: Complex
    errors: Complex


def product(first: Complex, second: Complex, form: Form = Form(), base: Complex | None = None) -> Complex:  # noqa: B008
    """Return `base` plus the product."""
    own = first is second and form[:2] == (N, H)
    first, second = first.reshape(-1, *first.shape[-3:]), second.reshape(-1, *second.shape[-3:])
    shape = first.shape[1 if form.first == N else 2], second.shape[2 if form.second == N else 1]
    out = np.empty((*shape, len(first) * first.shape[3]), np.complex64)
    _multiply(first[:0] if own else first, second, form, out[:0] if base is None else base, out)
    return out


def mix(gains: Complex, curves: Complex, ranks: Integer) -> Complex:
    """Return gains[k].T @ curves[k], in tiles. Only the first `ranks` [K] rows of either are read.

    `gains` is [K, R, M], and `curves` [K or 1, R, bins].
    """
    tiles = np.empty((curves.shape[2] // LANES, len(gains), gains.shape[2], LANES), np.complex64)
    _mix(np.ascontiguousarray(gains), curves, ranks, tiles)
    return tiles


def solve(grams: Complex, variances: Complex, noise: float) -> Solved:
    """Solve for `grams` [K, K, bins], under each of P sets of `variances` [P, K, bins]."""
    inverses = np.empty((len(variances), *grams.shape), np.complex64)
    solved = Solved(inverses, np.empty_like(variances), np.empty_like(variances))
    _invert(grams, variances, noise, solved)
    return solved


@kernel
def _mix(gains: Complex, curves: Complex, ranks: Integer, tiles: Complex) -> None:
    own, last = np.empty((gains.shape[1], 2, LANES), np.complex64), gains.shape[2] - 1
    for t in range(len(tiles)):
        for k in range(len(gains)):
            for r in range(ranks[k]):
                curve = load(curves, (k % len(curves), r, t * LANES))
                store(own, (r, 0, 0), curve)
                store(own, (r, 1, 0), times_j(curve))
            for m in range(0, last + 1, 4):
                n, p, q = min(m + 1, last), min(m + 2, last), min(m + 3, last)
                a = b = c = d = filled(0, 0)
                for r in range(ranks[k]):
                    x, y = load(own, (r, 0, 0)), load(own, (r, 1, 0))
                    a, b = add_times(a, x, y, gains, (k, r, m)), add_times(b, x, y, gains, (k, r, n))
                    c, d = add_times(c, x, y, gains, (k, r, p)), add_times(d, x, y, gains, (k, r, q))
                store(tiles, (t, k, m, 0), a)
                store(tiles, (t, k, n, 0), b)
                store(tiles, (t, k, p, 0), c)
                store(tiles, (t, k, q, 0), d)


@kernel
def _pack(matrices: Complex, start: int, transposed: bool, conjugated: bool, out: Complex) -> None:
    """Copy some bins to `out` [rows, columns, LANES]. In place, their strides would thrash the cache."""
    sign, tile, offset = (
        filled(1, -1 if conjugated else 1),
        start // matrices.shape[3],
        start % matrices.shape[3],
    )
    ahead = offset + (_AHEAD if len(matrices) == 1 else _AHEAD_IN_TILES)
    for i in range(matrices.shape[1]):
        for j in range(matrices.shape[2]):
            prefetch(matrices, (tile, i, j, ahead))
            store(out, (j, i, 0) if transposed else (i, j, 0), sign * load(matrices, (tile, i, j, offset)))


@kernel
def _multiply(first: Complex, second: Complex, form: Form, base: Complex, out: Complex) -> None:
    """An empty `first` stands for `second`, whose bins are then packed once."""
    (rows, columns, bins), inner = out.shape, first.shape[2 if form.first == N else 1]
    # A spare place in each row keeps rows of a power of two from sharing their place in the cache.
    right = np.empty((columns, inner + 1, LANES), np.complex64)
    left = np.empty((rows, inner + 1, LANES), np.complex64) if len(first) else right
    sign = filled(1, 1) if len(first) else filled(-1, -1)
    zero, scale, mirror = filled(0, 0), filled(form.scale, form.scale), filled(1, -1)
    for n in range(0, bins, LANES):
        if len(first):
            _pack(first, n, form.first != N, form.first == H, left)
        _pack(second, n, form.second == N, form.second == H, right)
        # Two columns at a time keep enough sums going to hide each one's latency, and stay in the cache.
        for j in range(0, columns, 2):
            other = min(j + 1, columns - 1)
            for i in range(other + 1 if form.hermitian else rows):
                a = b = c = d = zero
                for k in range(inner):
                    x, y, z = load(left, (i, k, 0)), load(right, (j, k, 0)), load(right, (other, k, 0))
                    a, b, c, d = a + y * reals(x), b + y * imags(x), c + z * reals(x), d + z * imags(x)
                a, c = scale * (a + sign * times_j(b)), scale * (c + sign * times_j(d))
                prefetch(out, (i, j, n + _AHEAD))
                prefetch(out, (i, other, n + _AHEAD))
                if len(base):
                    prefetch(base, (i, j, n + _AHEAD))
                    prefetch(base, (i, other, n + _AHEAD))
                    a, c = a + load(base, (i, j, n)), c + load(base, (i, other, n))
                if form.hermitian:
                    store(out, (j, i, n), mirror * a)
                    store(out, (other, i, n), mirror * c)
                store(out, (i, j, n), a)
                store(out, (i, other, n), c)


@kernel
def _invert(grams: Complex, variances: Complex, noise: float, solved: Solved) -> None:
    """Gauss-Jordan elimination. V G has real pivots of 0 or more, so none is sought, and none is lost."""
    size, zero, one = len(grams), filled(0, 0), filled(1, 0)
    work, floors = np.empty((size, size, LANES), np.complex64), np.empty((size, LANES), np.complex64)
    inverses, gains, errors = solved
    for n in range(0, grams.shape[2], LANES):
        for p in range(len(variances)):
            for i in range(size):
                for j in range(size):
                    prefetch(grams, (i, j, n + _AHEAD))
                    store(work, (i, j, 0), reals(load(variances, (p, i, n))) * load(grams, (i, j, n)))
                own = reals(load(work, (i, i, 0)))
                floor = filled(noise, noise) + filled(RESOLVED, RESOLVED) * own
                store(floors, (i, 0), floor)
                store(work, (i, i, 0), one * (own + floor))
            for k in range(size):
                scale = filled(1, 1) / maximum(reals(load(work, (k, k, 0))), load(floors, (k, 0)))
                store(work, (k, k, 0), one)
                for j in range(size):
                    store(work, (k, j, 0), scale * load(work, (k, j, 0)))
                for i in range(size):
                    if i != k:
                        factor = load(work, (i, k, 0))
                        turned = times_j(factor)
                        store(work, (i, k, 0), zero)
                        for j in range(size):
                            x = load(work, (k, j, 0))
                            store(
                                work, (i, j, 0), load(work, (i, j, 0)) - factor * reals(x) - turned * imags(x)
                            )
            for k in range(size):
                gain = zero
                for j in range(size):
                    x = load(work, (j, k, 0))
                    prefetch(inverses, (p, j, k, n + _AHEAD))
                    store(inverses, (p, j, k, n), x)
                    gain = gain + x * load(grams, (j, k, n))
                gain = maximum(reals(gain) + imags(gain), filled(_LEAST_GAIN, _LEAST_GAIN))
                store(gains, (p, k, n), one * gain)
                store(
                    errors,
                    (p, k, n),
                    one * maximum(load(floors, (k, 0)) * load(work, (k, k, 0)), zero) / gain,
                )
