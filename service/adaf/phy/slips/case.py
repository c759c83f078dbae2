"""What the searches for a slip share, and what they report."""

from collections.abc import Collection
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from adaf.phy.arrays import Complex, Real
from adaf.phy.estimators.protocol import UserFit
from adaf.phy.model import CellModel
from adaf.phy.pilot_search import cfo_grid, pilot_grids, scan, strongest_directions
from adaf.phy.subspace import user_subspace

DIRECTIONS = 24

_ROWS: WeakKeyDictionary[CellModel, dict[int, Complex | None]] = WeakKeyDictionary()


@dataclass(frozen=True, slots=True)
class Slip:
    """A cause, and the users (by index in the cell) whose results it makes wrong."""

    code: str
    detail: str
    spoiled: Collection[int] = ()


class Case:
    """A block that does not fit, the method's `results` by user index, and a scan of the cell as stated.

    `gains` [K] is the part of the block that each pilot explains, at the CFO in `cfos` [K].
    """

    def __init__(self, model: CellModel, block: Complex, max_cfo: float, results: dict[int, UserFit]) -> None:
        self.model, self.cell, self.block, self.results = model, model.cell, block, results
        self.max_cfo = max_cfo
        self.grids = pilot_grids(self.cell)
        self.strongest = strongest_directions(block, DIRECTIONS)
        self.stated = scan(
            self.strongest, self.grids, self.cell, cfo_grid(max_cfo, 0.25 if max_cfo < 2 else 0.5)
        )
        self.gains: Real = self.stated.gains()[:, 0]
        self.cfos: Real = self.stated.cfos[self.stated.shares[..., 0].argmax(axis=1)]
        self.evidence = self.stated.evidence(self.stated.shares[..., 0].max(axis=1))

    def rows(self, user: int) -> Complex | None:
        """Return the directions [Q, M] in which the cell expects a user, if it knows any."""
        known = _ROWS.setdefault(self.model, {})
        if user not in known:
            subspace = user_subspace(self.model, user)
            known[user] = None if subspace is None else subspace.rows.astype(np.complex64)
        return known[user]
