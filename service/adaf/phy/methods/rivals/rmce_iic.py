"""Robust multi-CFO estimation with iterative interference cancellation, reconstructed from an outline."""

import numpy as np
from scipy import linalg

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.rivals.base import Group, Rival
from adaf.phy.methods.rivals.least_squares import jsfa_estimate
from adaf.phy.numerics.arrays import Complex, Real

_SETTLED = 1e-3  # Subcarrier spacings: as fine as `jsfa_estimate` is.
_MAX_ROUNDS = 20


class RmceIic(Rival):
    """Uses no angles: searches, fits and cancels one user at a time, over all antennas.

    The rounds descend the joint least-squares cost, ever more slowly. Once they have settled, Newton
    steps go straight to their limit. K users need K(L + 1) pilots.
    """

    def __init__(self, model: CellModel, *, force: bool = False) -> None:
        super().__init__(model, [Group(range(len(model.cell.users)), None)], force)

    def _start(self, group: Group, block: Complex, limit: float) -> Real:
        # The cost depends on the block only through Y Yᴴ, so more columns than rows add nothing.
        residual = linalg.qr(block.conj().T, mode="r")[0][: len(block)].conj().T.copy()
        parts = np.zeros((len(group.users), *residual.shape), residual.dtype)
        cfos = np.full(len(group.users), np.inf)
        for _ in range(_MAX_ROUNDS):
            before = cfos.copy()
            for user in group.users:
                residual += parts[user]
                cfos[user] = jsfa_estimate(self._model, user, residual, limit)
                rows = (self._model.pilot_bases[user].vectors * self._model.rotation(cfos[user])).astype(
                    block.dtype
                )
                parts[user] = rows.T @ (rows.conj() @ residual)
                residual -= parts[user]
            if np.abs(cfos - before).max() < _SETTLED:
                break
        return cfos
