"""Finds, and whitens away, signal that belongs to no user of the cell."""

from dataclasses import dataclass

import numpy as np

from adaf.phy.numerics.arrays import Complex, Real, power

NOISE_FLOOR = 1e-7  # Of the frame's power. Single precision resolves little below it.
_CLEAR = 1.6  # A direction is interference at this many times the most that noise reaches.
_WHITE = 1.1  # Rows within this factor of white noise's concentration hold no direction that is _CLEAR.
_FOREIGN = 0.1  # A user's own errors leave less than this share outside the users' channels.
_ROWS_PER_ANTENNA, _FEWEST_ROWS = 8, 512


@dataclass(frozen=True, eq=False)
class Interference:
    """The residual's `directions` [S, M] that stand clear of its `noise`, and their `levels` over it."""

    directions: Complex
    levels: Real
    noise: float

    @classmethod
    def of(cls, residual: Complex, spent: int = 0) -> "Interference":
        """Examine a residual [N, M] from which `spent` of the N dimensions have been projected out."""
        _, values, directions = np.linalg.svd(residual, full_matrices=False)
        return cls._above_noise(values.astype(np.float64) ** 2, directions, len(residual) - spent)

    @classmethod
    def among(cls, rows: Complex) -> "Interference | None":
        """Examine some of many `rows` [*, M], and quickly return None if they are white."""
        antennas, rows = rows.shape[1], _some(rows)
        gram = (rows.conj().T @ rows).astype(np.complex128)
        # For white noise this is 1/rows + 1/M. Each signal in it adds the square of its share.
        concentration = np.vdot(gram, gram).real / (np.trace(gram).real ** 2 + 1e-300)
        if concentration < _WHITE * (1 / len(rows) + 1 / antennas):
            return None
        energies, vectors = np.linalg.eigh(gram)
        found = cls._above_noise(energies[::-1], vectors[:, ::-1].conj().T.astype(np.complex64), len(rows))
        return found if len(found.levels) else None

    @classmethod
    def _above_noise(cls, energies: Real, directions: Complex, size: int) -> "Interference":
        energies, antennas = energies[:size], directions.shape[1]
        # Taking the first `count` as signal, the rest give a noise level, and so the edge that noise reaches.
        counts = np.arange(2 * len(energies) // 3 + 1)
        noise = np.cumsum(energies[::-1])[::-1][counts] / ((size - counts) * (antennas - counts))
        noise = np.maximum(noise, NOISE_FLOOR)
        above = energies[counts] > _CLEAR * noise * (np.sqrt(size - counts) + np.sqrt(antennas - counts)) ** 2
        count = int(np.flatnonzero(above)[-1]) + 1 if above.any() else 0
        level = float(noise[min(count, len(noise) - 1)])
        return cls(directions[:count], np.maximum(energies[:count] / (size * level), 1), level)

    def beyond(self, rows: Complex) -> "Interference | None":
        """Keep the directions that also stand out in `rows` [*, M], with all users' own projected out."""
        levels = power(_some(rows) @ self.directions.conj().T).mean(axis=0) / self.noise
        kept = levels > _FOREIGN * self.levels
        return Interference(self.directions[kept], self.levels[kept], self.noise) if kept.any() else None

    @property
    def over_noise(self) -> float:
        """Its total power over the noise's."""
        return float(np.sum(self.levels - 1) / self.directions.shape[1])

    def weighting(self, exponent: float) -> Complex:
        """Return the covariance over the noise, [M, M], to the power of minus `exponent`: 0.5 whitens."""
        shrink = (self.directions.conj().T * (1 - self.levels**-exponent)) @ self.directions
        return (np.eye(len(shrink)) - shrink).astype(np.complex64)

    def weighting_gain(self, earlier: "Interference | None") -> float:
        """Return how many times the noise is left of all this, once `earlier` is whitened away."""
        rows = self.directions if earlier is None else self.directions @ earlier.weighting(1)
        passed = (self.levels - 1) @ np.vecdot(self.directions, rows).real
        return 1 + float(passed) / int(self.directions.shape[1])


def _some(rows: Complex) -> Complex:
    return rows[:: (len(rows) // max(_ROWS_PER_ANTENNA * rows.shape[1], _FEWEST_ROWS)) | 1]
