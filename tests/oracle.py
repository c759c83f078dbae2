"""The paper's equations, written plainly with full matrices. The tuned code is tested against these."""

import numpy as np
from scipy.optimize import minimize_scalar


def pilot_matrix(cell, symbols):
    """B = √N Fᴴ diag(x) F_L."""
    size = cell.num_subcarriers
    dft = np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size) / np.sqrt(size)
    grid = np.zeros(size, complex)
    grid[list(cell.active_subcarriers or range(size))] = symbols
    taps = np.arange(cell.first_tap, cell.first_tap + cell.num_taps) % size
    return np.sqrt(size) * dft.conj().T @ np.diag(grid) @ dft[:, taps]


def rotation(cell, cfo):
    """E(φ)."""
    return np.diag(np.exp(2j * np.pi * cfo * np.arange(cell.num_subcarriers) / cell.num_subcarriers))


def complement(cell, user):
    """P⊥ of the user's pilot matrix."""
    b = pilot_matrix(cell, user.pilot)
    return np.eye(len(b)) - b @ np.linalg.pinv(b, rcond=1e-4)


def steering(cell, angles_deg):
    """The columns a(θ)."""
    phases = np.outer(np.arange(cell.num_antennas), np.cos(np.radians(angles_deg)))
    return np.exp(-2j * np.pi * cell.antenna_spacing * phases)


def constraining_matrix(cell, user):
    """The ACM."""
    size = cell.num_antennas
    cosines = (np.arange(1, size + 1) - size / 2) / (cell.antenna_spacing * size)
    angles = np.degrees(np.arccos(cosines[np.abs(cosines) <= 1]))
    return steering(cell, angles[np.abs(angles - user.aoa_deg) < user.angular_spread_deg]) / np.sqrt(size)


def cost_matrices(cell, user, block):
    """Ψ, and Ξ as a function of the trial CFO."""
    beams, projector = block @ constraining_matrix(cell, user).conj(), complement(cell, user)

    def xi(cfo):
        turned = rotation(cell, cfo).conj() @ beams
        return turned.conj().T @ projector @ turned

    return beams.conj().T @ beams, xi


def brute_force_cfo(cell, user, block):
    """The maximum of G = tr(Ξ⁻¹ Ψ), on a grid and then between its neighbours."""
    psi, xi = cost_matrices(cell, user, block)

    def minus_g(cfo):
        return -np.trace(np.linalg.solve(xi(cfo), psi)).real

    best = min(np.linspace(-0.5, 0.5, 101), key=minus_g)
    return minimize_scalar(minus_g, bounds=(best - 0.01, best + 0.01), options={"xatol": 1e-8}).x


def sector_covariance(cell, user):
    """R, by the midpoint rule."""
    rays = steering(cell, user.aoa_deg + user.angular_spread_deg * (np.arange(4000) - 1999.5) / 2000)
    return rays.conj() @ rays.T / rays.shape[1]


def received(cell, symbols, channels, cfos):
    """The noiseless frame for symbols [K, B, A]."""
    turn = 2j * np.pi * (1 + cell.cp_length / cell.num_subcarriers)
    return np.array(
        [
            sum(
                np.exp(turn * block * cfo) * rotation(cell, cfo) @ pilot_matrix(cell, sent[block]) @ taps
                for sent, taps, cfo in zip(symbols, channels, cfos, strict=True)
            )
            for block in range(symbols.shape[1])
        ]
    )
