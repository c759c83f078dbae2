"""Joint spatial-frequency alignment, reconstructed from the paper's outline of it."""

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import user_subspace
from adaf.phy.methods.adaf.combining import Branches, branch_link
from adaf.phy.methods.rivals.base import Group, Rival
from adaf.phy.methods.rivals.channels import Channels
from adaf.phy.methods.rivals.least_squares import Solution, jsfa_estimate
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.records import ChannelEstimate

_LEAST_NOISE = 1e-10  # Of the block's power. Below it, a residual is rounding error.


class Jsfa(Rival):
    """Maximises ‖P_B Eᴴ(φ) Y U*‖², the numerator of Eq. (7), for each user alone; then combines by MRC.

    Nothing nulls another user, so overlapping sectors give an error floor.
    """

    def __init__(self, model: CellModel) -> None:
        subspaces = {k: user_subspace(model, k) for k in range(len(model.cell.users))}
        groups = [Group([k], subspace.rows.T) for k, subspace in subspaces.items() if subspace]
        super().__init__(model, groups, force=False)

    def _start(self, group: Group, block: Complex, limit: float) -> Real:
        return np.array([jsfa_estimate(self._model, group.users[0], group.project(block), limit)])

    def _branches(self, group: Group, solution: Solution) -> tuple[Group, Solution]:
        """Scale each beam to unit noise and interference, so that MRC plays down those a neighbour fills."""
        power = (np.abs(solution.residual) ** 2).sum(0) / (len(solution.signals) - len(solution.gram))
        scale = power.clip(_LEAST_NOISE) ** -0.5
        scaled = Solution(self._model, solution.users, solution.signals * scale, solution.cfos)
        return Group(group.users, group.weights(np.diag(scale))), scaled

    def _weights(self, group: Group, channels: Channels, index: int) -> Complex:
        return group.weights(np.eye(channels.taps.shape[2], dtype=np.complex64))

    def _link(
        self, group: Group, block: Complex, solution: Solution, stds: Real, channels: Channels
    ) -> ChannelEstimate:
        branches = Branches(group.users[0], solution.cfos[0], stds[0], self._weights(group, channels, 0))
        return branch_link(self._model, block, [branches])
