"""The paper's Section III-C: the ADAF vectors of Eq. (14), scaled to equal noise as in Eq. (20)."""

from typing import NamedTuple

import numpy as np

from adaf.phy.methods.adaf.cost import TINY
from adaf.phy.methods.adaf.statistics import Statistics, data_sinr
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, T
from adaf.phy.numerics.factorisations import complete_rows, eigen_rows
from adaf.phy.numerics.jit import kernel
from adaf.phy.numerics.small_products import FULL, narrowed, product, write_product

_LEAST_RESIDUAL = 1e-12  # Rounding may leave a noiseless branch none at all.


class Beams(NamedTuple):
    """Each user's beams: rows starts[k] to starts[k+1] of `directions` [*, M] are its U*, transposed.

    `responses` and `delay_forms` are the pilots', as in `CellModel`.
    """

    directions: Complex
    starts: Integer
    statistics: Statistics
    responses: Complex
    delay_forms: Complex


class Gains(NamedTuple):
    """`total` is the branches' SINRs of Eq. (7), summed, and `delay` their mean delay in samples.

    `fading` is the combined gain's mean over the subcarriers, over its harmonic mean.
    """

    total: float
    fading: float
    delay: float


@kernel
def beamform(
    beams: Beams, wanted: Integer, whiteners: Complex, correlations: Complex, scale: float
) -> tuple[Complex, Real, Real]:
    """From what `solver.solve` returns, make the beamformers of Eq. (5), times `scale`.

    The beamformers, [M, Q] each, lie one after another. Each user's SINR and delay come with them.
    """
    antennas, total = beams.directions.shape[1], 0
    for k in wanted:
        total += antennas * beams.statistics.branches[k]
    weights, start = np.empty(total, np.complex64), 0
    sinrs, delays = np.empty(len(wanted)), np.empty(len(wanted))
    for slot in range(len(wanted)):
        k = wanted[slot]
        rank, count = beams.statistics.ranks[k], beams.statistics.branches[k]
        directions = beams.directions[beams.starts[k] : beams.starts[k + 1]]
        correlation = correlations[slot, : min(rank, count), : max(rank, count)]
        vectors = _adaf_vectors(correlation, count)
        gains = _gains(vectors, correlation, beams.responses[k, :rank], beams.delay_forms[k, :rank, :rank])
        sinrs[slot], delays[slot] = data_sinr(beams.statistics, k, gains.total, gains.fading), gains.delay
        filters = narrowed(product(vectors, N, whiteners[slot, :count, : len(directions)], N), scale)
        out = weights[start : start + antennas * count].reshape(antennas, count)
        write_product(directions, T, filters, T, out, FULL)
        start += out.size
    return weights, sinrs, delays


@kernel
def _adaf_vectors(correlation: Complex, count: int) -> Complex:
    """Return the rows α β [Q, Q], strongest first, from C as `cost.correlate` gives it for Q = `count`.

    By Lemma 1, Eq. (12), the β are the eigenvectors of I - C Cᴴ. Past L of them, the pilot has no part.
    """
    shares, vectors = eigen_rows(product(correlation, N, correlation, H))
    if len(vectors) < count:
        vectors = complete_rows(product(vectors, N, correlation, N))
    for i in range(len(shares)):
        scale = 1 / np.sqrt(max(1 - shares[i], _LEAST_RESIDUAL))
        for q in range(count):
            vectors[i, q] *= scale
    return vectors


@kernel
def _gains(vectors: Complex, correlation: Complex, responses: Complex, delay_form: Complex) -> Gains:
    used = len(correlation)
    channels = product(vectors[:used], N, correlation, H if used < len(vectors) else N)
    spectra, delayed = product(channels, N, responses, N), product(channels, N, delay_form, N)
    total = delay = mean = inverse_mean = 0.0
    for i in range(used):
        for j in range(channels.shape[1]):
            total += channels[i, j].real ** 2 + channels[i, j].imag ** 2
            delay += (delayed[i, j] * np.conj(channels[i, j])).real
    points = spectra.shape[1]
    for point in range(points):
        gain = TINY
        for i in range(used):
            gain += spectra[i, point].real ** 2 + spectra[i, point].imag ** 2
        mean += gain / points
        inverse_mean += 1 / (gain * points)
    return Gains(total, mean * inverse_mean, delay / (total + TINY))
