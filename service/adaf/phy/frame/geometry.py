"""The uniform linear array: steering vectors, DFT beams and sector covariances.

Angles are degrees from the array axis. Antenna m sees exp(-j2π·m·u), where the spatial
frequency u is `antenna_spacing`·cos θ.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from adaf.phy.numerics.arrays import Complex, Integer, Real

# Gauss-Legendre needs half a node for each radian that the phase turns to either side, and some to spare.
_NODES_PER_RADIAN, _SPARE_NODES = 0.55, 16


def steering(antennas: Integer, frequencies: Real) -> Complex:
    """Return a of Eq. (2) as rows [..., M], for spatial frequencies [...] at the given antenna indices."""
    rows: Complex = np.exp(-2j * np.pi * np.multiply.outer(frequencies, antennas))
    return rows


def spatial_frequency(angle_deg: Real | float, spacing: float) -> Real:
    frequency: Real = spacing * np.cos(np.radians(angle_deg))
    return frequency


def beam_frequencies(num_antennas: int) -> Real:
    """Return the paper's DFT grid: beam i points at u = (i - M/2) / M."""
    return np.arange(num_antennas) / num_antennas - 0.5


def sector_beams(num_antennas: int, spacing: float, aoa_deg: float, spread_deg: float) -> Integer:
    """Return the DFT beams inside a sector: the columns of the angle-constraining matrix, Eq. (6).

    A beam has no real angle below half a wavelength of spacing, and several above. A sector that crosses
    the array axis folds back into itself. One too narrow for two beams gets the nearest two.
    """
    reach = int(spacing * num_antennas) + 1
    beams = np.arange(num_antennas // 2 - reach, num_antennas // 2 + reach + 1)
    cosines = (beams - num_antennas / 2) / (spacing * num_antennas)
    real = np.abs(cosines) <= 1
    inside = np.abs(np.degrees(np.arccos(cosines[real])) - aoa_deg) < spread_deg
    chosen = np.unique(beams[real][inside] % num_antennas)
    if len(chosen) >= 2:
        return chosen
    distance = np.abs((beam_frequencies(num_antennas) - spatial_frequency(aoa_deg, spacing) + 0.5) % 1 - 0.5)
    return np.sort(np.argsort(distance, kind="stable")[:2])


def sector_rays(num_antennas: int, spacing: float, aoa_deg: float, spread_deg: float) -> tuple[Real, Real]:
    """Return spatial frequencies and weights (sum 1) that integrate a uniform sector to rounding error."""
    steepest = np.sin(np.radians(np.clip(90.0, aoa_deg - spread_deg, aoa_deg + spread_deg)))
    phase_range = 2 * np.pi * spacing * num_antennas * np.radians(spread_deg) * steepest
    nodes, weights = _legendre(int(_NODES_PER_RADIAN * phase_range) + _SPARE_NODES)
    return spatial_frequency(aoa_deg + spread_deg * nodes, spacing), weights / 2


def sector_covariance(num_antennas: int, spacing: float, aoa_deg: float, spread_deg: float) -> Complex:
    """Return R = E[hᴴh] [M, M] of Eq. (59), for a row h of unit power per antenna."""
    frequencies, weights = sector_rays(num_antennas, spacing, aoa_deg, spread_deg)
    rays = steering(np.arange(num_antennas), frequencies)
    covariance: Complex = (rays.conj().T * weights) @ rays
    return covariance


@lru_cache(maxsize=256)
def _legendre(count: int) -> tuple[Real, Real]:
    nodes, weights = special.roots_legendre(count)
    return nodes, weights
