"""Several users' pilots, in the arrays that the kernels take, and which of those users meet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaf.phy.estimation.effort import CROWDED_PILOTS
from adaf.phy.estimation.kernel_records import Pilots
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Integer, Mask, Real

# Users are solved apart if each puts less than this share of its energy on the other's pilots. They still
# share one residual, so the next round takes up what that leaves out.
_APART = 1e-3


@dataclass(frozen=True, eq=False)
class PilotSet:
    """The pilots of some `users`, who are indices into the cell."""

    model: CellModel
    users: tuple[int, ...]

    @cached_property
    def spans(self) -> Real:
        return self.model.spans[list(self.users)]

    @cached_property
    def used(self) -> Mask:
        """Marks each user's delay modes in arrays that are padded to [K, L]."""
        ranks = np.diff(self.record.starts)
        used: Mask = np.arange(ranks.max()) < ranks[:, None]
        return used

    @cached_property
    def record(self) -> Pilots:
        """Times are in units of each user's span, in which all CFOs are about as well known."""
        model, users = self.model, list(self.users)
        powers = [model.pilot_bases[user].gains ** 2 for user in users]
        starts = np.cumsum([0, *map(len, powers)])
        return Pilots(
            bases=model.single_vectors if len(users) == len(model.pilots) else model.single_vectors[users],
            times=model.times[users] / self.spans[:, None],
            starts=starts,
            powers=np.concatenate([each / each.sum() for each in powers]),
            dimensions=model.dimensions,
            crowded=bool(starts[-1] > CROWDED_PILOTS * model.dimensions),
        )

    def rows(self, index: int) -> slice:
        """Return where one user's modes lie among all."""
        return slice(*self.record.starts[index : index + 2])

    def coupled(self, cfos: Real) -> Mask:
        """Mark the pairs [K, K] that share subcarriers, or whose `cfos` spill one into the other's."""
        shared, spilled = self.model.pilot_overlaps[:, self.users][:, :, self.users]
        # Past half a subcarrier apart, the spill may fall anywhere.
        gaps = np.abs(cfos - cfos[:, None])
        shares = np.where(gaps < 0.5, shared + np.sin(np.pi * gaps) ** 2 * spilled, 1)
        coupled: Mask = np.maximum(shares, shares.T) > _APART
        return coupled

    def panels(self, cfos: Real) -> Integer:
        """Return the parts of the Gram matrix that join `coupled` users, as `grams` takes them."""
        starts = self.record.starts
        if self.record.crowded or (coupled := self.coupled(cfos)).all():
            return np.array([[0, starts[-1], 0, starts[-1]]])
        rows, edges = np.nonzero(np.diff(coupled, prepend=False, append=False))
        panels: Integer = starts[np.column_stack([rows[::2], rows[::2] + 1, edges[::2], edges[1::2]])]
        return panels
