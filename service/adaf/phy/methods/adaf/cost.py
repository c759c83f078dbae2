"""ADAF's cost G of Eq. (13), and its derivatives in the trial CFO φ.

Signals are rows. W is a user's beam outputs Y U*, whitened as in Eq. (11), and V an orthonormal basis of its
pilot matrix B. With their correlation C(φ) = (W ⊙ Eᴴ(φ)) Vᴴ, the whitened Ξ of Eq. (10) is I - C Cᴴ, so
G = tr (I - C Cᴴ)⁻¹ needs no N × N projector. Cᴴ gives the same G but for a constant, so whichever of the two
has fewer rows is used. The "evidence" is the log-likelihood ratio a sample, -log det (I - C Cᴴ).
"""

from typing import NamedTuple, cast

import numpy as np

from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.blas import H, N, rotation, whiten
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import LOWER_RESULT, product, write_product

_LOADING = 1e-9  # Keeps a noiseless block invertible; it is 90 dB down, so it moves nothing else.
# Added to I - C Cᴴ, to outweigh the rounding of C in the best precision at hand.
_DOUBLE_FLOOR, _SINGLE_FLOOR = 1e-13, 2e-6
TINY = 1e-30  # Keeps the results for an empty beam finite.
# Arguments as NumPy scalars, since Numba compiles a kernel again for each Python constant that it is given.
C_ALONE, WITH_DERIVATIVES = cast("list[int]", [*np.array([1, 3])])
NO, YES = cast("list[bool]", [*np.array([False, True])])


class Signals(NamedTuple):
    """W as `white` [Q, N], and V [L, N] in `single` and `double` precision. `double` may have no rows."""

    white: Complex
    single: Complex
    double: Complex


class Cost(NamedTuple):
    """G - Q and its first two derivatives; the evidence, and its slope and its curvature (downwards)."""

    height: float
    slope: float
    bend: float
    evidence: float
    evidence_slope: float
    evidence_curvature: float


@kernel
def whitener(rows: Complex) -> Complex:
    """Return the inverse of the Cholesky factor of the rows' Gram matrix, which is Ψ of Eq. (9)."""
    gram, loading = np.empty((len(rows), len(rows)), np.complex128), TINY
    write_product(rows, N, rows, H, gram, LOWER_RESULT)
    for q in range(len(rows)):
        loading += _LOADING * gram[q, q].real / len(rows)
    for q in range(len(rows)):
        gram[q, q] += loading
    whiten(gram)
    return gram


@kernel
def correlate(signals: Signals, cfo: float, terms: int, precise: bool) -> Complex:
    """Return the first `terms` of C, C' and C'', stacked: each [Q, L], or its adjoint if Q > L."""
    (count, size), rank = signals.white.shape, len(signals.single)
    out = np.empty((terms * min(count, rank), max(count, rank)), np.complex128)
    if precise and len(signals.double):
        _correlate(signals.white, cfo, signals.double, np.empty((terms * count, size), np.complex128), out)
    else:
        _correlate(signals.white, cfo, signals.single, np.empty((terms * count, size), np.complex64), out)
    return out


@kernel
def _correlate(white: Complex, cfo: float, basis: Complex, turned: Complex, out: Complex) -> None:
    """Fill `out` in the precision of `basis` and of the scratch array `turned`."""
    (count, size), rank = white.shape, len(basis)
    turn = rotation(-cfo, size)
    for first in range(0, len(turned), count):
        for q in range(count):
            row = np.uint64(first + q)
            for n in range(size):
                turned[row, n] = white[q, n] * turn[n]
        # Each derivative of Eᴴ is the last times Dᴴ, as in Eq. (15).
        for n in range(size):
            time = (2 * n - size + 1) * (np.pi / size)
            turn[n] = complex(time * turn[n].imag, -time * turn[n].real)
    adjoints = product(basis, N, turned, H)
    for term in range(len(turned) // count):
        for i in range(rank):
            for q in range(count):
                value = adjoints[i, np.uint64(term * count + q)]
                if count > rank:
                    out[np.uint64(term * rank + i), q] = value
                else:
                    out[np.uint64(term * count + q), i] = np.conj(value)


@kernel
def evidence_at(signals: Signals, cfo: float) -> float:
    correlation = correlate(signals, cfo, C_ALONE, YES)
    return -whiten(_residual_gram(signals, product(correlation, N, correlation, H), len(correlation)))


@kernel
def cost_of(signals: Signals, correlations: Complex) -> Cost:
    """Evaluate G from C, C' and C'' stacked. All is NaN if rounding has left Ξ indefinite.

    S = C Cᴴ and its derivatives give the T of Eq. (16), and the traces are the t of Eq. (18). The bend keeps
    the term in T⁽¹⁾ T⁽¹⁾ that Eq. (17) leaves out, without which Newton's method is slow at high SNR.
    """
    size = len(correlations) // 3
    grams, slopes = product(correlations, N, correlations[:size], H), correlations[size : 2 * size]
    squares = product(slopes, N, slopes, H)
    root, changes = _residual_gram(signals, grams, size), np.empty((2 * size, size), np.complex128)
    for i in range(size):
        for j in range(size):
            changes[i, j] = grams[size + i, j] + np.conj(grams[size + j, i])
            changes[size + i, j] = (
                grams[2 * size + i, j] + np.conj(grams[2 * size + j, i]) + 2 * squares[i, j]
            )
    evidence = -whiten(root)
    if not evidence > -np.inf:
        return Cost(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan)
    # With A = (I - S)⁻¹, the derivatives of G are tr A S' A and tr A (S'' + 2 S' A S') A: Eqs. (42), (43).
    inverse = product(root, H, root, N)
    moved = product(changes, N, inverse, N)
    first, second = moved[:size], moved[size:]
    twice = product(first, N, first, N)
    height, slope, bend, log_slope, log_bend = -float(size), 0.0, 0.0, 0.0, TINY
    for i in range(size):
        height += inverse[i, i].real
        log_slope += first[i, i].real
        log_bend += (twice[i, i] + second[i, i]).real
        for j in range(size):
            slope += (first[i, j] * inverse[j, i]).real
            bend += ((second[i, j] + 2 * twice[i, j]) * inverse[j, i]).real
    return Cost(max(height, TINY), slope, bend, evidence, log_slope, -log_bend)


@kernel
def _residual_gram(signals: Signals, grams: Complex, size: int) -> Complex:
    """Return I - S, the whitened Ξ of Eq. (10), for the leading square S of `grams`."""
    out = np.empty((size, size), np.complex128)
    for i in range(size):
        for j in range(size):
            out[i, j] = -grams[i, j]
        out[i, i] += 1 + (_DOUBLE_FLOOR if len(signals.double) else _SINGLE_FLOOR)
    return out
