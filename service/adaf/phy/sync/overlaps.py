"""How much of some signals a user's pilots explain at any CFO: ADAF's C(φ), summed over the pilot blocks.

The phase between blocks repeats every turn, so what is explained is a comb of peaks. The rotation within
blocks weighs them, and picks one.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from adaf.phy.numerics.arrays import Complex, Real, phasors, power

# Each block's C is computed this far apart, and is smooth enough in between to be interpolated to -70 dB.
_NODE_STEP, _NODE_MARGIN = 0.28, 0.15
_POINTS_PER_TURN = 12
_RAMP_POINTS = 32
_LOADING = 1e-3  # Keeps two users' pilots apart where one is the other's alias.


def within_blocks(vectors: Complex, signals: Complex, cfos: Real) -> Complex:
    """Return each block's C [P, Φ, L, Q], for pilot `vectors` [P, L, N] and `signals` [P, N, Q]."""
    blocks, rank, size = vectors.shape
    turns = phasors(np.outer(cfos, -2 * np.pi / size * (np.arange(size) - (size - 1) / 2)))
    turned = np.multiply(vectors.conj()[:, None], turns[:, None], order="C")
    overlaps: Complex = turned.reshape(blocks, -1, size) @ signals
    return overlaps.reshape(blocks, len(cfos), rank, -1)


def _ramps(cfos: Real) -> Complex:
    """Return the turns [Φ, *] that `cfos` give across a block, about its middle."""
    steps = np.exp(-2j * np.pi / (_RAMP_POINTS - 1) * cfos)
    ramps: Complex = np.vander(steps, _RAMP_POINTS, increasing=True) * np.exp(1j * np.pi * cfos)[:, None]
    return ramps


@lru_cache(maxsize=32)
def _interpolation(low: float, high: float) -> tuple[Real, Complex]:
    """Return the nodes for a range of CFOs, and the map from a CFO's `_ramps` to their weights."""
    count = math.ceil((high - low + 2 * _NODE_MARGIN) / _NODE_STEP) + 1
    nodes = np.linspace(low - _NODE_MARGIN, high + _NODE_MARGIN, count)
    return nodes, np.linalg.pinv(_ramps(nodes))


class Overlaps:
    """C from `low` to `high`. The blocks' middles lie at `times` [P], in radians for a CFO of 1."""

    def __init__(self, vectors: Complex, signals: Complex, times: Real, low: float, high: float) -> None:
        self._times, (nodes, self._interpolator) = times, _interpolation(low, high)
        overlaps = within_blocks(vectors, signals, nodes)
        self._shape, self._flat = overlaps.shape[2:], overlaps.reshape(len(times) * len(nodes), -1)
        turns = (high - low) * (1 + np.ptp(times) / (2 * np.pi))
        self.grid: Real = np.linspace(low, high, math.ceil(_POINTS_PER_TURN * turns) + 3)

    def at(self, cfos: Real) -> Complex:
        """Return C [Φ, L, Q]."""
        return (self._weights(cfos).astype(np.complex64) @ self._flat).reshape(len(cfos), *self._shape)

    def energies(self, cfos: Real) -> Real:
        """Return ‖C‖² [Φ]."""
        weights = self._weights(cfos)
        energies: Real = np.vecdot(weights, weights @ self._gram).real
        return energies

    def largest(self, cfos: Real) -> Real:
        """Return about C's largest singular value squared.

        By that measure, one source that fits whole beats two that fit in part.
        """
        each = self.at(cfos)
        each = each if each.shape[1] < each.shape[2] else each.transpose(0, 2, 1)
        grams = each @ each.conj().transpose(0, 2, 1)
        for _ in range(2):
            grams = grams @ grams
        largest: Real = power(grams).sum(axis=(1, 2), dtype=np.float64) ** (1 / 8)
        return largest

    @cached_property
    def _gram(self) -> Complex:
        return self._flat.astype(np.complex128) @ self._flat.conj().T

    def _weights(self, cfos: Real) -> Complex:
        shares = _ramps(cfos) @ self._interpolator
        weights: Complex = np.exp(-1j * np.outer(cfos, self._times))[..., None] * shares[:, None]
        return weights.reshape(len(cfos), -1)


def best_pair(one: Overlaps, other: Overlaps, between: Overlaps) -> tuple[float, float, float]:
    """Return the CFOs at which two users together explain the most, and what the second adds beyond chance.

    Both share a range. `between` is the first one's C for the other's pilots, over twice that range.
    """
    count = 2 * len(one.grid) - 1
    grid = np.linspace(one.grid[0], one.grid[-1], count)
    first, second, gaps = one.at(grid), other.at(grid), np.arange(1 - count, count)
    mixed = between.at(gaps * (grid[1] - grid[0])).conj().transpose(0, 2, 1)
    identity = np.eye(mixed.shape[1], dtype=np.complex64)
    apart = (1 + _LOADING) * identity - mixed @ mixed.conj().transpose(0, 2, 1)
    whiteners, totals = np.linalg.inv(np.linalg.cholesky(apart)), np.empty((count, count))
    for gap, shared, whitener in zip(gaps.tolist(), mixed, whiteners, strict=True):
        rows = np.arange(max(gap, 0), count + min(gap, 0))
        beyond = whitener @ (second[rows - gap] - shared @ first[rows])
        totals[rows, rows - gap] = power(beyond).sum(axis=(1, 2))
    totals += power(first).sum(axis=(1, 2))[:, None]
    # Turns differ by less than the grid loses, so each peak is raised to its parabolas' top.
    heights, tops = totals.copy(), totals >= ndimage.maximum_filter(totals, 3)
    for axis in (0, 1):
        slopes, bends = (ndimage.correlate1d(totals, taps, axis) for taps in ([-0.5, 0, 0.5], [-1, 2, -1]))
        heights += tops * slopes**2 / (2 * np.maximum(bends, 2 * np.abs(slopes)) + 1e-30)
    i, j = np.unravel_index(heights.argmax(), totals.shape)
    added = min(totals[i, j] - totals[i].min(), totals[i, j] - totals[:, j].min())
    return float(grid[i]), float(grid[j]), float(added)


def peaks(points: Real, heights: Real) -> Real:
    """Return the local maxima of a sampled curve, by parabolas, and its ends if it rises to them."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
    middle = np.minimum(np.maximum(tops, 1), len(points) - 2)
    bends = np.minimum(heights[middle - 1] - 2 * heights[middle] + heights[middle + 1], -1e-30)
    shifts = np.where(tops == middle, (heights[middle - 1] - heights[middle + 1]) / (2 * bends), 0)
    vertices: Real = points[tops] + shifts * (points[1] - points[0])
    return vertices
