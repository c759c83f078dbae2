"""Which users' directions overlap."""

from collections.abc import Mapping

import numpy as np

from adaf.phy.frame.cell import Cell
from adaf.phy.methods.adaf.beams import Subspace

_SHARED_DIMENSIONS = 0.5  # Trained directions have no edges; they overlap if they share this much of one.


def overlap(
    cell: Cell, subspaces: Mapping[int, Subspace], first: int, second: int, guard_deg: float = 0
) -> bool:
    """Say whether two users share a beam, or their sectors come closer than `guard_deg`."""
    one, other = subspaces[first], subspaces[second]
    sector, other_sector = cell.users[first].sector, cell.users[second].sector
    if one.beams is None or other.beams is None or sector is None or other_sector is None:
        return bool(np.linalg.norm(one.rows @ other.rows.conj().T) ** 2 > _SHARED_DIMENSIONS)
    gap = abs(sector[0] - other_sector[0]) - sector[1] - other_sector[1]
    return gap < guard_deg or not set(one.beams.tolist()).isdisjoint(other.beams.tolist())
