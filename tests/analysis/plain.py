"""The paper's matrices, written as it defines them."""

import numpy as np


def convolution(cell, user):
    """B = √N Fᴴ diag(x) F_L."""
    size = cell.num_subcarriers
    dft = np.fft.fft(np.eye(size), norm="ortho")
    pilot = np.zeros(size, complex)
    pilot[cell.bins] = cell.users[user].pilot
    return np.sqrt(size) * dft.conj().T @ np.diag(pilot) @ dft[:, cell.delays]


def rotation(cell, cfo):
    return np.diag(np.exp(2j * np.pi * cfo * np.arange(cell.num_subcarriers) / cell.num_subcarriers))


def steering(cell, cosines):
    return np.exp(-1j * np.pi * np.outer(np.arange(cell.num_antennas), cosines))


def beams(cell, users):
    """U*, over the sectors of all `users`."""
    cosines = 2 * np.arange(1, cell.num_antennas + 1) / cell.num_antennas - 1
    angles = np.degrees(np.arccos(cosines))
    inside = [abs(angles - cell.users[k].aoa_deg) < cell.users[k].angular_spread_deg for k in users]
    return steering(cell, cosines[np.any(inside, axis=0)]).conj() / np.sqrt(cell.num_antennas)


def covariance(cell, user):
    """R = E[a* aᵀ] over the sector."""
    aoa, spread = cell.users[user].sector
    rays = steering(cell, np.cos(np.radians(aoa + spread * (np.arange(-999, 1000, 2) / 1000))))
    return rays.conj() @ rays.T / rays.shape[1]
