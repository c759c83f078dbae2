"""The yardstick: the paper's ADAF in straightforward NumPy, a user at a time, with N × N projectors."""

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import user_subspace
from adaf.phy.numerics.arrays import Complex

_GRID = np.linspace(-0.5, 0.5, 21)
_NEWTON_STEPS = 5


class Baseline:
    """What depends only on the cell is prepared here, and is not timed."""

    def __init__(self, model: CellModel) -> None:
        size = model.cell.num_subcarriers
        self._ramp = 2j * np.pi * np.arange(size)[:, None] / size
        differences = self._ramp - self._ramp.T
        self._users = []
        for index, basis in enumerate(model.pilot_bases):
            if subspace := user_subspace(model, index):
                outside = np.eye(size) - basis.vectors.T @ basis.vectors.conj()
                self._users.append((subspace.rows.T, [outside * differences**order for order in range(3)]))

    def estimate(self, block: Complex) -> list[tuple[float, Complex]]:
        """Return each user's CFO and beamformers [M, Q]: JSFA on a grid, then the paper's Newton steps."""
        return [self._one(block @ beams, beams, projectors) for beams, projectors in self._users]

    def _one(self, signals: Complex, beams: Complex, projectors: list[Complex]) -> tuple[float, Complex]:
        total = signals.conj().T @ signals
        misfits = [np.linalg.norm(projectors[0] @ (signals * np.exp(-cfo * self._ramp))) for cfo in _GRID]
        cfo = float(_GRID[np.argmin(misfits)])
        for _ in range(_NEWTON_STEPS):
            level, slope, bend = self._forms(signals, cfo, projectors)
            inverse = np.linalg.inv(level)
            weight = inverse @ total @ inverse
            cfo -= float(np.trace(weight @ slope).real / np.trace(weight @ bend).real)
        (level,) = self._forms(signals, cfo, projectors[:1])
        root = np.linalg.inv(np.linalg.cholesky(total)).conj().T
        noise, vectors = np.linalg.eigh(root.conj().T @ level @ root)
        return cfo, beams @ root @ vectors / np.sqrt(noise)

    def _forms(self, signals: Complex, cfo: float, projectors: list[Complex]) -> list[Complex]:
        turned = signals * np.exp(-cfo * self._ramp)
        return [turned.conj().T @ projector @ turned for projector in projectors]
