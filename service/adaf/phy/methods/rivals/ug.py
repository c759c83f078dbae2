"""User grouping, reconstructed from the paper's outline of it."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import Subspace, beam_subspace, user_subspace
from adaf.phy.methods.rivals.base import Group, Rival
from adaf.phy.methods.rivals.least_squares import jsfa_estimate
from adaf.phy.methods.rivals.sectors import overlap
from adaf.phy.numerics.arrays import Complex, Real

_TOUCHING_DEG = 1e-9  # Sectors that share an edge touch, however it is rounded.
_RANK_TOLERANCE = 1e-3  # A direction that adds under -60 dB to the others is left out.


class UserGrouping(Rival):
    """Groups users whose sectors touch, and fits each group's CFOs and taps together over all its beams.

    The fit starts from each user's JSFA estimate. A group of G users needs G(L + 1) pilots.
    """

    def __init__(self, model: CellModel, *, force: bool = False) -> None:
        subspaces = {k: user_subspace(model, k) for k in range(len(model.cell.users))}
        self._subspaces = {k: subspace for k, subspace in subspaces.items() if subspace}
        users = np.array(list(self._subspaces), int)
        touching = np.array(
            [[overlap(model.cell, self._subspaces, i, j, _TOUCHING_DEG) for j in users] for i in users]
        )
        count, labels = csgraph.connected_components(touching) if len(users) else (0, users)
        members = [users[labels == label].tolist() for label in range(count)]
        groups = [Group(group, _union(model, [self._subspaces[k] for k in group])) for group in members]
        super().__init__(model, groups, force)

    def _start(self, group: Group, block: Complex, limit: float) -> Real:
        return np.array(
            [jsfa_estimate(self._model, k, block @ self._subspaces[k].rows.T, limit) for k in group.users]
        )


def _union(model: CellModel, subspaces: Sequence[Subspace]) -> Complex:
    """Return orthonormal directions [M, Q] that span all of `subspaces`."""
    beams = [subspace.beams for subspace in subspaces if subspace.beams is not None]
    if len(beams) == len(subspaces) and len(model.antennas) == model.cell.num_antennas:
        return beam_subspace(model, np.unique(np.concatenate(beams))).rows.T
    directions: Complex = linalg.orth(np.vstack([subspace.rows for subspace in subspaces]).T, _RANK_TOLERANCE)
    return directions
