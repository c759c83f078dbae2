"""What fitted channels imply: each user's beamformers, and its error after joint equalisation."""

import numpy as np
from scipy import linalg

from adaf.phy.numerics.arrays import Complex, Real

_WEAKEST_BRANCH = 1e-4  # Of the strongest's share of the signal.


def beamformers(channels: Complex, noise_energy: float) -> list[Complex]:
    """Return each user's MVDR branches [M, ≤ L], strongest first.

    `channels` [K, L, M] are coefficients of orthonormal pilot bases. Each branch passes unit energy of
    noise and other users, uncorrelated with the other branches'.
    """
    channels = channels.astype(np.complex128)
    rows = channels.reshape(-1, channels.shape[2])
    # Both give rows (rowsᴴ rows + noise)⁻¹; the smaller system is the cheaper.
    wide = rows if len(rows) < rows.shape[1] else rows.conj().T
    gram = wide @ wide.conj().T + noise_energy * np.eye(len(wide))
    solved = linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), wide, check_finite=False)
    filters = (solved if wide is rows else solved.conj().T).reshape(channels.shape).conj().transpose(0, 2, 1)
    shares, vectors = (each[..., ::-1] for each in np.linalg.eigh(channels @ filters))
    branches = filters @ (vectors / np.sqrt(np.maximum(shares * (1 - shares), 1e-14))[:, None])
    counts = np.maximum(np.count_nonzero(shares > _WEAKEST_BRANCH * shares[:, :1], axis=1), 1)
    return [own[:, :count] for own, count in zip(branches.astype(np.complex64), counts.tolist(), strict=True)]


def symbol_errors(channels: Complex, responses: Complex, noise: float) -> Real:
    """Return each user's error variance after unbiased MMSE equalisation, averaged over some subcarriers.

    `responses` [K, L, S] gives the response of each row of `channels` [K, L, M] on S subcarriers.
    """
    spectra = (responses.astype(np.complex64).transpose(0, 2, 1) @ channels).transpose(1, 0, 2)
    grams = (spectra @ spectra.conj().transpose(0, 2, 1)).astype(np.complex128)
    diagonals = np.einsum("skk->sk", grams)
    diagonals += noise + 1e-6 * diagonals.real
    biased = noise * np.einsum("skk->sk", np.linalg.inv(grams)).real
    errors: Real = np.mean(biased / np.maximum(1 - biased, 1e-9), axis=0)
    return errors
