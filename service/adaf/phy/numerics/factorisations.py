"""Factorisations of small complex128 matrices, written out.

At ten rows LAPACK's spend most of their time in calls to BLAS. Indices are unsigned in the inner loops,
which spares Numba the test for negative ones.
"""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.row_operations import row_product, subtract_row

_MAX_SWEEPS = 40
_ROUNDING = 1e-15  # Of the largest entry: a link that is smaller has converged.


@kernel
def complete_rows(rows: Complex) -> Complex:
    """Return a unitary matrix whose first rows point as the orthogonal `rows` do, which it overwrites."""
    count, size = rows.shape
    for i in range(count):
        _make_mirror(rows, i, i)
        _reflect(rows, i + 1, count, rows, i, i)
    unitary = np.zeros((size, size), np.complex128)
    for j in range(size):
        unitary[j, j] = 1
    for i in range(count - 1, -1, -1):
        _reflect(unitary, i, size, rows, i, i)
    return unitary


@kernel
def eigen_rows(matrix: Complex) -> tuple[Real, Complex]:
    """Return a Hermitian S's eigenvalues, descending, and rows U with U S Uᴴ diagonal. Overwrites S."""
    size = len(matrix)
    values, links, phases = np.empty(size), np.zeros(size), np.empty(size, np.complex128)
    # Row 0 is w = S vᴴ for the mirror v, less its part along v, and row 1 its conjugate.
    pulled, phases[0] = np.empty((2, size), np.complex128), 1
    # Householder's reduction to a tridiagonal matrix, which `phases` makes real.
    for i in range(size - 1):
        values[i], link = matrix[i, i].real, _make_mirror(matrix, i, i + 1)
        links[i] = np.sqrt(link.real**2 + link.imag**2)
        phases[i + 1] = phases[i] * (link * (1 / links[i]) if links[i] > 0 else 1)
        first, end, half = np.uint64(i + 1), np.uint64(size), 0.0
        for a in range(first, end):
            pulled[0, a] = row_product(matrix, a, matrix, i, first, end)
            half += 0.5 * (matrix[i, a] * pulled[0, a]).real
        for a in range(first, end):
            pulled[0, a] -= half * np.conj(matrix[i, a])
            pulled[1, a] = np.conj(pulled[0, a])
        for a in range(first, end):
            subtract_row(matrix, a, matrix, i, first, end, pulled[0, a])
            subtract_row(matrix, a, pulled, 1, first, end, np.conj(matrix[i, a]))
    values[-1] = matrix[-1, -1].real

    real, rows = _diagonalise(values, links), np.empty((size, size), np.complex128)
    ordered = np.empty(size)
    for j in range(size):
        best = 0
        for i in range(size):
            best = i if values[i] > values[best] else best
        ordered[j], values[best] = values[best], -np.inf
        for i in range(size):
            rows[j, i] = real[best, i] * phases[i]
    for i in range(size - 2, -1, -1):
        _reflect(rows, 0, size, matrix, i, i + 1)
    return ordered, rows


@kernel
def _diagonalise(values: Real, links: Real) -> Real:
    """Run implicit QL steps on a tridiagonal matrix; leave its eigenvalues, and return their rows."""
    size, scale = len(values), 0.0
    rows = np.zeros((size, size))
    for i in range(size):
        rows[i, i], scale = 1, max(scale, abs(values[i]), links[i])
    for top in range(size):
        for _ in range(_MAX_SWEEPS):
            end = top
            while end < size - 1 and abs(links[end]) > _ROUNDING * scale:
                end += 1
            if end == top:
                break
            # Wilkinson's shift, then rotations that chase the bulge from the bottom to the top.
            gap = (values[top + 1] - values[top]) / (2 * links[top])
            pivot = values[end] - values[top] + links[top] / (gap + np.copysign(np.sqrt(gap * gap + 1), gap))
            sine, cosine, moved = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                bulge, link = sine * links[i], cosine * links[i]
                links[i + 1] = length = np.sqrt(bulge * bulge + pivot * pivot)
                sine, cosine = (bulge / length, pivot / length) if length > 0 else (0.0, 1.0)
                below = values[i + 1] - moved
                turned = (values[i] - below) * sine + 2 * cosine * link
                moved, pivot = sine * turned, cosine * turned - link
                values[i + 1] = below + moved
                upper, lower = np.uint64(i), np.uint64(i + 1)
                for q in range(np.uint64(size)):
                    one, other = rows[upper, q], rows[lower, q]
                    rows[upper, q], rows[lower, q] = cosine * one - sine * other, sine * one + cosine * other
            values[top] -= moved
            links[top], links[end] = pivot, 0
    return rows


@kernel
def _make_mirror(rows: Complex, row: int, start: int) -> complex:
    """Turn rows[row, start:] into the mirror v that folds it onto its first entry, and return that entry.

    A row x reflects to x - (x vᴴ) v.
    """
    total, head = row_product(rows, row, rows, row, start, rows.shape[1]).real, rows[row, start]
    length, height = np.sqrt(total), np.sqrt(head.real**2 + head.imag**2)
    folded = -length * (head * (1 / height) if height > 0 else 1 + 0j)
    rows[row, start] -= folded
    scale = 1 / np.sqrt(length * (length + height)) if length > 1e-100 else 0.0
    for q in range(start, rows.shape[1]):
        rows[row, q] *= scale
    return complex(folded)


@kernel
def _reflect(rows: Complex, first: int, last: int, mirrors: Complex, mirror: int, start: int) -> None:
    """Reflect rows[first:last, start:] in mirrors[mirror, start:]."""
    end = rows.shape[1]
    for j in range(first, last):
        subtract_row(rows, j, mirrors, mirror, start, end, row_product(rows, j, mirrors, mirror, start, end))
