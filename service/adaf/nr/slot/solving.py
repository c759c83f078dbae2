"""Solves one tile's channels from its matrices of products.

With Φ the known symbols times the basis functions, the taps are (ΦᴴΦ + Λ)⁻¹ΦᴴY. What they leave gives the
covariance of noise and interference, and their own power gives the prior Λ, with which they are solved again.
"""

import numpy as np
from numba import uint64 as u

from adaf.nr.slot.algebra import invert
from adaf.nr.slot.basis import SPANS
from adaf.nr.slot.records import COLUMN, LEVEL, ORDERS, STREAM, WIDTH, Fit, Streams
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.jit import kernel

_ROUNDING = 3e-6  # Of a sum of products in single precision.
_FIRST_LOADING = 0.01  # Noise over signal, before either is known.
_COLOURED = 6.0  # In deviations of a white covariance's distance from the identity.


@kernel
def solve_tile(
    products: Complex,
    elements: float,
    whiten: bool,
    streams: Streams,
    tile: int,
    functions: Real,
    fit: Fit,
) -> None:
    patches, size, antennas = (
        fit.patches[fit.starts[tile] : fit.starts[tile + 1]],
        len(functions),
        fit.taps.shape[2],
    )
    loading, users, base = np.empty(size), np.empty(size, np.int64), patches[0, COLUMN]
    widths = np.empty(size)
    for patch in patches:
        for order in range(patch[ORDERS]):
            widths[patch[COLUMN] - base + order] = patch[WIDTH] - 1
            loading[patch[COLUMN] - base + order] = _FIRST_LOADING * 2.0 ** max(
                order - SPANS[patch[LEVEL]], 0.0
            )
            users[patch[COLUMN] - base + order] = streams.users[patch[STREAM]]
    taps, covariances = _solve(products, loading, antennas)
    fit.noise[tile], inverse = _noise(
        products[: streams.pilot_occasions], taps, covariances, loading, elements
    )
    fit.coloured[tile], inverse = len(inverse) > 0, inverse[: antennas * whiten]
    filters = _whitened(taps, fit.noise[tile], inverse)
    _learn_prior(products, covariances, taps, filters, users, loading, fit.evidence)
    taps, covariances = _solve(products, loading, antennas)
    filters = _whitened(taps, fit.noise[tile], inverse)
    for occasion in range(len(products)):
        for i in range(size):
            for m in range(antennas):
                fit.taps[occasion, base + i, m] = taps[occasion, i, m]
                fit.filters[occasion, base + i, m] = filters[occasion, i, m]
            variance = covariances[occasion, i, i].real
            kept = max(1 - loading[i] * variance, 0.0)
            fit.errors[users[i], occasion] += antennas * variance * kept
            if occasion < streams.pilot_occasions:
                fit.lags[users[i]] -= antennas * variance * kept * widths[i]
            fit.shrinks[base + i] = max(fit.shrinks[base + i], kept)
            for other in range(len(products)):
                fit.moments[tile, users[i], occasion, other] += _inner(filters[occasion, i], taps[other, i])
    for patch in patches:
        first, last = patch[COLUMN] - base, patch[COLUMN] - base + patch[ORDERS]
        for occasion in range(len(products)):
            fit.energies[users[first], occasion] += products[occasion, first, first].real
            fit.counts[users[first], occasion] += products[occasion, first, first].real > 0
        fit.lags[users[first]] += _lag(functions, first, last, taps, filters, streams.pilot_occasions)
    if products.shape[1] > size + antennas:
        _add_slopes(products, covariances, taps, filters, users, fit.scores, fit.curvatures)


@kernel
def _block(matrix: Complex, row: int, rows: int, column: int, columns: int) -> Complex:
    out = np.empty((rows, columns), np.complex128)
    for i in range(rows):
        for j in range(columns):
            out[i, j] = matrix[row + i, column + j]
    return out


@kernel
def _solve(products: Complex, loading: Real, antennas: int) -> tuple[Complex, Complex]:
    """Return the taps [O, n, M] and their covariances [O, n, n] over the noise."""
    size = len(loading)
    taps = np.empty((len(products), size, antennas), np.complex128)
    covariances = np.empty((len(products), size, size), np.complex128)
    for occasion, each in enumerate(products):
        matrix = covariances[occasion]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = each[i, j]
            matrix[i, i] += loading[i] + _ROUNDING * each[i, i].real
        invert(matrix)
        np.dot(matrix, _block(each, 0, size, len(each) - antennas, antennas), taps[occasion])
    return taps, covariances


@kernel
def _noise(
    products: Complex, taps: Complex, covariances: Complex, loading: Real, elements: float
) -> tuple[float, Complex]:
    """Return the noise for an antenna, and the inverse of its covariance if that is not white."""
    size, antennas = taps.shape[1:]
    rest, first = np.zeros((antennas, antennas), np.complex128), products.shape[1] - antennas
    floor = 1e-12
    for occasion, each in enumerate(products):
        matched = _block(each, first, antennas, 0, size)
        for i in range(size):
            added = loading[i] + _ROUNDING * each[i, i].real
            elements -= 1 - added * covariances[occasion, i, i].real
            for m in range(antennas):
                matched[m, i] += added * taps[occasion, i, m].conjugate()
        fitted = np.dot(matched, taps[occasion])
        for m in range(antennas):
            floor += _ROUNDING * each[first + m, first + m].real / antennas
            for other in range(antennas):
                rest[m, other] += each[first + m, first + other] - fitted[m, other]
    elements, trace, squares = max(elements, 1.0), 0.0, 0.0
    for m in range(antennas):
        rest[m, m] = max(rest[m, m].real, 0.0) + floor
        trace += rest[m, m].real
        for other in range(antennas):
            squares += rest[m, other].real ** 2 + rest[m, other].imag ** 2
    # John's test of sphericity.
    excess = (antennas * squares / trace**2 - 1) * elements - antennas
    if antennas == 1 or excess < _COLOURED * np.sqrt(2) + antennas / 4 or elements < 2 * antennas:
        return trace / antennas / elements, rest[:0]
    # Loading by the quieter directions' level costs less than the scatter of their estimates would.
    inverse, added = np.empty_like(rest), 1e-3 * trace / antennas
    for _ in range(2):
        for m in range(antennas):
            for other in range(antennas):
                inverse[m, other] = rest[m, other] + (added if m == other else 0.0)
        invert(inverse)
        total = 0.0
        for m in range(antennas):
            total += inverse[m, m].real
        added = antennas / total * np.sqrt(antennas / elements) + floor
    share = 0.0
    for m in range(antennas):
        for other in range(antennas):
            share += (inverse[m, other] * rest[other, m]).real / antennas
    for m in range(antennas):
        for other in range(antennas):
            inverse[m, other] *= (elements - antennas) / share
    return trace / antennas / elements, inverse


@kernel
def _whitened(taps: Complex, noise: float, inverse: Complex) -> Complex:
    out = np.empty_like(taps)
    for occasion in range(len(taps)):
        if len(inverse):
            np.dot(taps[occasion], inverse, out[occasion])
            continue
        for i in range(taps.shape[1]):
            for m in range(taps.shape[2]):
                out[occasion, i, m] = taps[occasion, i, m] * (1 / noise)
    return out


@kernel
def _inner(one: Complex, other: Complex) -> complex:
    total = 0j
    for m in range(u(len(one))):
        total += one[m].conjugate() * other[m]
    return total


@kernel
def _learn_prior(
    products: Complex,
    covariances: Complex,
    taps: Complex,
    filters: Complex,
    users: Integer,
    loading: Real,
    evidence: Real,
) -> None:
    """Set each function's `loading` from the power that it alone explains, by Tipping's rule."""
    antennas = taps.shape[2]
    for i in range(len(loading)):
        power = excess = count = 0.0
        for occasion in range(len(products)):
            energy, variance = products[occasion, i, i].real, covariances[occasion, i, i].real
            if energy > 0:
                share = max(1 - (loading[i] + _ROUNDING * energy) * variance, 1e-6)
                own = _inner(filters[occasion, i], taps[occasion, i]).real / antennas
                power += own / share**2
                excess += own / (share * variance)
                count += 1
        evidence[users[i], 0] += excess * antennas
        evidence[users[i], 1] += count * antennas
        # The power is a sum, not a mean, since the occasions are averaged afterwards.
        chance = count + np.sqrt(count / antennas)
        loading[i] = 1 / (power * max(1 - chance / (excess + 1e-30), 0.03) + 1e-12)


@kernel
def _lag(functions: Real, first: int, last: int, taps: Complex, filters: Complex, occasions: int) -> complex:
    """Return the product of a patch's channel on each subcarrier with that on the next."""
    total = 0j
    for i in range(first, last):
        for j in range(first, last):
            lower, upper, overlap = functions[i], functions[j], np.float32(0)
            for f in range(u(len(lower) - 1)):
                overlap += lower[f] * upper[f + u(1)]
            for occasion in range(occasions):
                total += float(overlap) * _inner(filters[occasion, i], taps[occasion, j])
    return total


@kernel
def _add_slopes(
    products: Complex,
    covariances: Complex,
    taps: Complex,
    filters: Complex,
    users: Integer,
    scores: Real,
    curvatures: Real,
) -> None:
    """Gauss-Newton's terms for the CFOs, with the taps projected out."""
    size, antennas = taps.shape[1:]
    for occasion, each in enumerate(products):
        cross = _block(each, size, size, 0, size)
        explained = np.dot(cross, taps[occasion])
        shadow = np.dot(cross, np.dot(covariances[occasion], _block(each, 0, size, size, size)))
        for i in range(size):
            for m in range(antennas):
                rest = each[size + i, 2 * size + m] - explained[i, m]
                scores[users[i]] += 2 * (filters[occasion, i, m].conjugate() * rest).real
            for j in range(size):
                pair = _inner(filters[occasion, i], taps[occasion, j])
                curvatures[users[i], users[j]] += 2 * ((each[size + i, size + j] - shadow[i, j]) * pair).real
