"""Array type names, and padding. Shapes are given in docstrings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Integer = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Array = NDArray[Any]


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
