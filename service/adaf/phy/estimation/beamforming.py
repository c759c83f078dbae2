"""What fitted channels imply: each user's beamformers, and its error after joint equalisation."""

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.numerics.blas import H, N, T, gemm, product, whiten
from adaf.phy.numerics.factorisations import eigen_rows
from adaf.phy.numerics.jit import kernel

_WEAKEST_BRANCH = 1e-4  # Of the strongest's share of the signal.


@kernel
def beamformers(channels: Complex, noise_energy: float, weight_scale: float, weights: Complex) -> Integer:
    """Write each user's MVDR branches to `weights` [K, M, L], strongest first, and return how many it has.

    `channels` [K, L, M] are coefficients of orthonormal pilot bases. Each branch passes unit energy of
    noise and other users, uncorrelated with the other branches', and is then
    multiplied by `weight_scale`.
    """
    users, taps, antennas = channels.shape
    rows = channels.reshape(-1, antennas).astype(np.complex128)
    few = len(rows) < antennas
    root = product(rows, N, rows, H) if few else product(rows, H, rows, N)
    for i in range(len(root)):
        root[i, i] += noise_energy
    whiten(root)
    inverse = product(root, H, root, N)
    # Both are rows (rowsᴴ rows + noise)⁻¹; the smaller inverse is the cheaper.
    filters = product(inverse, N, rows, N) if few else product(rows, N, inverse, N)
    counts = np.zeros(users, np.int64)
    for k in range(users):
        own = slice(k * taps, (k + 1) * taps)
        shares, vectors = eigen_rows(product(filters[own], N, rows[own], H))
        branches = product(vectors, N, filters[own], N)
        for i in range(taps):
            share = shares[i]
            if i == 0 or share > _WEAKEST_BRANCH * shares[0]:
                scale = weight_scale / np.sqrt(max(share * (1 - share), 1e-14))
                for m in range(antennas):
                    weights[k, m, i] = scale * np.conj(branches[i, m])
                counts[k] += 1
    return counts


@kernel
def symbol_errors(channels: Complex, responses: Complex, noise: float) -> Real:
    """Return each user's error variance after unbiased MMSE equalisation, averaged over some subcarriers.

    `responses` [K, L, S] gives the response of each row of `channels` [K, L, M] on S subcarriers.
    """
    users, _, antennas = channels.shape
    count = responses.shape[2]
    spectra = np.empty((count, users, antennas), np.complex64)
    for k in range(users):
        gemm(responses[k].astype(np.complex64), T, channels[k], N, spectra[:, k], 1.0, 0.0)
    errors = np.zeros(users)
    for s in range(count):
        root = product(spectra[s], N, spectra[s], H).astype(np.complex128)
        for k in range(users):
            root[k, k] += noise + 1e-6 * root[k, k].real
        whiten(root)
        for k in range(users):
            biased = 0.0
            for j in range(k, users):
                biased += noise * (root[j, k].real ** 2 + root[j, k].imag ** 2)
            errors[k] += biased / max(1 - biased, 1e-9) / count
    return errors
