"""Finds, and whitens away, signal that belongs to no user of the cell."""

from dataclasses import dataclass

import numpy as np

from adaf.phy.methods.joint.refinement import NOISE_FLOOR
from adaf.phy.numerics.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class Interference:
    """The residual's `directions` [S, M] that stand clear of its noise, and their `levels` over it."""

    directions: Complex
    levels: Real

    @classmethod
    def of(cls, residual: Complex, spent: int = 0) -> "Interference":
        """Examine a residual [N, M] from which `spent` of the N dimensions have been projected out."""
        _, values, directions = np.linalg.svd(residual, full_matrices=False)
        size, antennas = len(residual) - spent, residual.shape[1]
        energies = values[:size].astype(np.float64) ** 2
        # Taking the first `count` as signal, the rest give a noise level, and so the edge that noise reaches.
        counts = np.arange(2 * len(energies) // 3 + 1)
        noise = np.cumsum(energies[::-1])[::-1][counts] / ((size - counts) * (antennas - counts))
        noise = np.maximum(noise, NOISE_FLOOR)
        above = energies[counts] > 1.6 * noise * (np.sqrt(size - counts) + np.sqrt(antennas - counts)) ** 2
        count = int(np.flatnonzero(above)[-1]) + 1 if above.any() else 0
        level = noise[min(count, len(noise) - 1)]
        return cls(directions[:count], np.maximum(energies[:count] / (size * level), 1))

    @property
    def over_noise(self) -> float:
        """Its total power over the noise's."""
        return float(np.sum(self.levels - 1) / self.directions.shape[1])

    def whitener(self) -> Complex:
        """Return the matrix [M, M] that brings those directions down to the noise."""
        shrink = (self.directions.conj().T * (1 - self.levels**-0.5)) @ self.directions
        return (np.eye(len(shrink)) - shrink).astype(np.complex64)
