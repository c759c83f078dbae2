"""Each user's CFO as seen within blocks, held against the one seen between them.

Between blocks the phase gives a far finer CFO, but only if the blocks are as far apart as the cell says, and
only on the right turn. The rotation within a block needs neither.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power
from adaf.phy.records import ChannelEstimate

# Gaps in standard deviations. Towards the first, all users' together widen cfo_std; over the second
# one user's does; and over the third, all users' together show that the blocks' spacing is misstated.
_SUSPICIOUS, _ODD, _CERTAIN = 2.5, 3.5, 4.5
_OUTVOTED = 3.0  # The pilots' CFO is dropped once it is this many deviations from the data's.
_ONSET = 6  # The power by which a gap comes to count, so that healthy ones hardly do.
_LINEARISED = 0.1  # One linear step may miss this share of a CFO's error.
_OUTLYING = 3.5  # A block's CFO that is this many deviations out has been hit by something else.
_LOPSIDED = 0.3  # How far a channel's power may lie off the middle of its band, over the band's RMS width.
MOST_MISSTATED = 0.4  # No wrong prefix changes the blocks' spacing by more than this share.
_EXACT, _UNINFORMED = 1e-14, 1e-30


class Reconciled(NamedTuple):
    """`cfos` and their `stds` [K]. `stretch` is the blocks' true spacing over the stated one, if it shows."""

    cfos: Real
    stds: Real
    stretch: float | None


class Offsets:
    def __init__(self, link: ChannelEstimate, blocks: int) -> None:
        """Each user has a measurement for each of the `blocks`, and last the one from its pilots."""
        self._model, size = link.model, link.model.cell.num_subcarriers
        # A CFO acts after the channel, so a user's symbols see its ramp moved by each path's delay.
        paths = power(link.taps).sum(axis=2, dtype=np.float64) + 1e-30
        moved = (np.arange(size) + link.model.delays[:, None]) % size - (size - 1) / 2
        self._ramps = (2j * np.pi / size * (paths / paths.sum(axis=1)[:, None] @ moved)).astype(np.complex64)
        self._cfos = np.repeat(link.within_cfos[:, None], blocks + 1, axis=1)
        self._weights = np.zeros(self._cfos.shape)
        self._weights[:, -1] = 1 / np.maximum(link.within_stds**2, _EXACT)
        self._within: tuple[Real, Real] | None = None

    def measure(
        self, blocks: Integer, cfos: Real, errors: Complex, sent: Complex, weights: Real, leaning: Real
    ) -> None:
        """Note each block's own CFO, from the `errors` [K, S, A] that equalising at `cfos` left about `sent`.

        Soft decisions follow the share `leaning` [K, S] of any error, and so hide that much of the offset.
        """
        signals = self._model.time_signal(sent)
        signals *= self._ramps[:, None]
        slopes = self._model.subcarriers(signals, overwrite=True)
        weighted = weights * slopes
        information = np.vecdot(weighted, slopes).real.astype(np.float64) * (1 - leaning) + _UNINFORMED
        pulls = np.vecdot(weighted, errors).real
        # A block that no antenna has heard may have errors past single precision.
        heard = np.isfinite(information + pulls)
        information, pulls = np.where(heard, information, _UNINFORMED), np.where(heard, pulls, 0)
        leaning = np.where(heard, leaning, 0)
        self._cfos[:, blocks], self._within = cfos[:, None] + pulls / information, None
        bias = (_LINEARISED + leaning.max(axis=1) / 2) * pulls.sum(axis=1) / information.sum(axis=1)
        self._weights[:, blocks] = (information > _UNINFORMED) / (
            0.5 / (information * (1 - leaning)) + len(blocks) * bias[:, None] ** 2 + _EXACT
        )

    def forget(self, chosen: Mask) -> None:
        self._weights[:, :-1][chosen], self._within = 0, None

    def within(self) -> tuple[Real, Real]:
        """Return the CFOs that owe nothing to the phase between blocks, and their variances."""
        self._within = self._within or self._pooled()
        return self._within

    def _pooled(self) -> tuple[Real, Real]:
        values, weights = self._cfos, self._weights.copy()
        # Where the data outvote the pilots, something has befallen the pilots' block.
        data = weights[:, :-1].sum(axis=1) + _EXACT
        gaps = np.vecdot(weights[:, :-1], values[:, :-1]) / data - values[:, -1]
        outvoted = gaps**2 > _OUTVOTED**2 * (1 / data + 1 / weights[:, -1])
        weights[outvoted & (np.count_nonzero(weights, axis=1) > 2), -1] = 0
        total, count = weights.sum(axis=1), np.count_nonzero(weights, axis=1)
        means = np.vecdot(weights, values) / total
        scatter = np.vecdot(weights, (values - means[:, None]) ** 2) / (count - 1 + np.sqrt(2 * count))
        return means, np.maximum(scatter, 1) / total

    def scatter_costs(self, added: Real) -> Real:
        """Return the cost in nats [K, models] of the blocks' scatter, if each has a variance `added`."""
        gaps, weights = self._cfos - self.within()[0][:, None], self._weights[:, None]
        shares = 1 / (1 + weights * added[..., None])
        totals = np.vecdot(weights, shares)
        means = np.vecdot(weights * shares, gaps[:, None]) / totals
        squares = np.minimum(weights * shares * (gaps[:, None] - means[..., None]) ** 2, _OUTLYING**2)
        costs: Real = ((squares - np.log(shares)).sum(axis=2) + np.log(totals)) / 2
        return costs

    def reconcile(
        self, between: Real, variances: Real, period: int, tilts: Real, wobbles: tuple[Real, Real]
    ) -> Reconciled:
        """Choose between the two CFOs. Blocks are said to be `period` samples apart.

        A clock's error gives each subcarrier its own CFO. `tilts` [K] is their RMS spread. The `wobbles`
        [K] are the variances that phase noise adds to each block's CFO, and that a drift adds to all.
        """
        within, spreads = self.within()
        shares = self._weights / self._weights.sum(axis=1, keepdims=True)
        spreads = (
            np.maximum(spreads, wobbles[0] * np.vecdot(shares, shares))
            + wobbles[1]
            + (_LOPSIDED * tilts) ** 2
        )
        gaps, totals = between - within, variances + spreads
        # A misstated spacing scales all users' CFOs alike.
        information = float(np.sum(within**2 / totals)) + 1e-30
        share = float(np.sum(within * gaps / totals)) / information
        deviations = abs(share) * np.sqrt(information) * (0.5 / period < abs(share) < MOST_MISSTATED)
        if deviations > _CERTAIN:
            # What the users' gaps leave unexplained says how far any of them may be off.
            left = (gaps - share * within) ** 2
            return Reconciled(within, np.sqrt(spreads + np.maximum(left, left.mean())), 1 + share)
        doubts = (
            min(deviations / _SUSPICIOUS, 1) ** _ONSET * (share * within) ** 2
            + (gaps**2 > _ODD**2 * totals) * gaps**2
        )
        return Reconciled(between, np.sqrt(variances + doubts), None)
