"""The yardstick for detection: an MMSE equaliser that is handed the channels, and meets no CFO."""

import math

import numpy as np
from scipy import fft

from adaf.phy.frame.qam import constellation
from adaf.phy.numerics.arrays import Complex, Real
from adaf.simulation.simulator import Simulation


class Conventional:
    """The true responses [A, M, K] at the frame's start are prepared here, and are not timed."""

    def __init__(self, made: Simulation) -> None:
        cell, truth = made.cell, made.truth
        assert truth.tap_delays is not None
        turns = np.exp(
            -2j * np.pi * fft.fftfreq(cell.num_subcarriers)[cell.bins, None, None] * truth.tap_delays
        )
        self._responses = np.einsum("akl,klm->amk", turns, truth.channels).astype(np.complex64, order="C")
        self._bins, self._levels = cell.bins, constellation(cell.modulation).levels
        self._loading = truth.noise_variance * np.eye(len(cell.users), dtype=np.float32)

    def detect(self, frame: Complex) -> Real:
        """Return the index of the nearest level, for I and Q in turn: [A, K, 2(B-1)]."""
        spectra = fft.fft(frame[1:], axis=1, norm="ortho").transpose(1, 2, 0)[self._bins]
        adjoints = np.conjugate(self._responses.transpose(0, 2, 1), order="C")
        symbols = np.linalg.solve(
            adjoints @ self._responses + self._loading, adjoints @ np.ascontiguousarray(spectra)
        )
        count, gap = len(self._levels), float(self._levels[1] - self._levels[0])
        indices: Real = np.floor(symbols.view(np.float32) * (1 / gap) + count / 2).clip(0, count - 1)
        return indices

    def operations(self, frame: Complex) -> float:
        """Count its real operations: the FFTs, the two products and the solution."""
        (active, antennas, users), blocks, size = self._responses.shape, len(frame) - 1, frame.shape[1]
        per_subcarrier = antennas * users * (users + blocks) + users**2 * (users / 3 + blocks)
        return float(5 * blocks * antennas * size * math.log2(size) + 8 * active * per_subcarrier)
