"""Array type names, and padding. Shapes are given in docstrings."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Integer = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Array = NDArray[Any]
Single = float | np.float32  # A kernel's scalar, which must stay float32 for its loop to vectorise.

_MOST_RUNS = 8


def stack_padded(arrays: Sequence[Array], dtype: type) -> Array:
    """Stack arrays whose first axes differ in length, padding with zeros."""
    out: Array = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), dtype)
    for target, array in zip(out, arrays, strict=True):
        target[: len(array)] = array
    return out


def power(values: Complex) -> Real:
    """Return |values|², element by element."""
    squares: Real = values.real**2 + values.imag**2
    return squares


def phasors(angles: Real) -> Complex:
    """Return exp(j·angles) as complex64, far faster than the complex exponential does."""
    out, single = np.empty(angles.shape, np.complex64), angles.astype(np.float32)
    out.real, out.imag = np.cos(single), np.sin(single)
    return out


def any_along(values: Array, axis: int | tuple[int, ...]) -> Mask:
    """Return `values.any(axis)` where some axis is left, which NumPy's types cannot tell."""
    return np.asarray(values.any(axis=axis))


class Selection:
    """Some `indices` of an axis of length `size`. A band's few runs copy far faster than indices."""

    def __init__(self, indices: Integer, size: int) -> None:
        self._size, self._count = size, len(indices)
        edges = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
        self._runs: list[tuple[slice, slice | Integer]] = [(slice(len(indices)), indices)]
        if len(edges) < _MOST_RUNS:
            self._runs = [(slice(a, b), slice(indices[a], indices[b - 1] + 1)) for a, b in pairwise(edges)]

    def take(self, values: Array, *, width: int = 0, out: Array | None = None) -> Array:
        """Return the selection from the last axis as a C-contiguous array, padded with zeros to `width`."""
        if out is None:
            out = np.empty((*values.shape[:-1], max(width, self._count)), values.dtype)
        out[..., self._count :] = 0
        for own, whole in self._runs:
            out[..., own] = values[..., whole]
        return out

    def put(self, values: Array) -> Array:
        """The adjoint of `take`."""
        out = np.zeros((*values.shape[:-1], self._size), values.dtype)
        for own, whole in self._runs:
            out[..., whole] = values[..., own]
        return out
