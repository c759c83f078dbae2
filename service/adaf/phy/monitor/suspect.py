"""What the searches for a cause share, and what they report."""

from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import user_subspace
from adaf.phy.methods.protocol import UserFit
from adaf.phy.monitor.budget import Budget
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.pilot_search import Scan, pilot_grids, scan, search_grid, strongest_directions

DIRECTIONS = 24  # The principal components that stand for the array.

_ROWS: WeakKeyDictionary[CellModel, dict[int, Complex | None]] = WeakKeyDictionary()


class Cause(NamedTuple):
    """A warning, and the users (by index in the cell) whose results it makes wrong."""

    code: str
    detail: str
    fields: tuple[str, ...] = ()
    values: dict[str, Any] | None = None
    spoiled: Collection[int] = ()


class Suspect:
    """A block that does not fit, and the method's `results` by user index. `first_tap` is the caller's."""

    def __init__(
        self,
        model: CellModel,
        block: Complex,
        max_cfo: float,
        results: dict[int, UserFit],
        budget: Budget,
        first_tap: int,
    ) -> None:
        self.model, self.cell, self.block, self.results = model, model.cell, block, results
        self.max_cfo, self.budget, self.first_tap = max_cfo, budget, first_tap
        self.search_cfos = search_grid(self.cell, max_cfo)
        self.grids = pilot_grids(self.cell)

    def scan(self, block: Complex, grids: Complex, cfos: Real | None = None) -> Scan:
        cfos = self.search_cfos if cfos is None else cfos
        self.budget.spend(block.size * len(grids) * len(cfos))
        return scan(block, grids, self.cell, cfos)

    @cached_property
    def explained(self) -> dict[int, float]:
        """The part of the block, above chance, that each found user's pilot explains at its reported CFO."""
        energy, parts = np.vdot(self.block, self.block).real, {}
        for user, result in self.results.items():
            if result.cfo is not None:
                taps = self.taps(user, result.cfo)
                chance = len(taps) / len(self.cell.bins)
                parts[user] = float(np.vdot(taps, taps).real / energy - chance) / (1 - chance)
        return parts

    @cached_property
    def strongest(self) -> Complex:
        return strongest_directions(self.block, DIRECTIONS)

    @cached_property
    def stated(self) -> Scan:
        """A scan of the block against the cell as it is stated."""
        return self.scan(self.strongest, self.grids)

    @cached_property
    def gains(self) -> Real:
        """The part of the block that each pilot explains, [K], wherever in the search its CFO lies."""
        return self.stated.gains()[:, 0]

    @cached_property
    def evidence(self) -> Real:
        return self.stated.evidence(self.stated.shares[..., 0].max(axis=1))

    def taps(self, user: int, cfo: float) -> Complex:
        """Return the block's coordinates [L', M] in the user's pilot basis."""
        basis = self.model.pilot_bases[user].vectors * self.model.rotation(cfo)
        taps: Complex = basis.conj().astype(np.complex64) @ self.block
        return taps

    def rows(self, user: int) -> Complex | None:
        """Return the directions [Q, M] in which the cell expects a user, if it knows any."""
        known = _ROWS.setdefault(self.model, {})
        if user not in known:
            subspace = user_subspace(self.model, user)
            known[user] = None if subspace is None else subspace.rows.astype(np.complex64)
        return known[user]
