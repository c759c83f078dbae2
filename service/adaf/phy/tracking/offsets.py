"""Each user's CFO as seen within blocks, held against the one seen between them.

Between blocks the phase gives a far finer CFO, but only if the blocks are as far apart as the cell says, and
only on the right turn. The rotation within a block needs neither.
"""

from typing import NamedTuple

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.records import ChannelEstimate

# Gaps in standard deviations. Towards the first, all users' together widen cfo_std; over the second
# one user's does; and over the third, all users' together show that the blocks' spacing is misstated.
_SUSPICIOUS, _ODD, _CERTAIN = 2.5, 3.5, 4.5
_OUTVOTED = 3.0  # The pilots' CFO is dropped once it is this many deviations from the data's.
_ONSET = 6  # The power by which a gap comes to count, so that healthy ones hardly do.
_LINEARISED = 0.1  # One linear step may miss this share of a CFO's error.
_OUTLYING = 3.5  # A block's CFO that is this many deviations out has been hit by something else.
MOST_MISSTATED = 0.4  # No wrong prefix changes the blocks' spacing by more than this share.
_EXACT, _UNINFORMED = 1e-14, 1e-30


class Offsets(NamedTuple):
    """The `cfos` that blocks have shown by themselves, and their inverse variances, both [K, S]."""

    cfos: Real
    weights: Real


class Reconciled(NamedTuple):
    """`cfos` and their `stds` [K]. `spacing` is the blocks' true spacing over the stated one, if it shows."""

    cfos: Real
    stds: Real
    spacing: float | None


def cfo_ramps(model: CellModel, profiles: Real) -> Complex:
    """Return how a CFO changes the signals [K, N] of users with delay `profiles` [K, L].

    It acts after the channel, so a user's symbols see its ramp moved by each path's delay.
    """
    size = model.cell.num_subcarriers
    slopes = np.ones((len(profiles), size))
    slopes[:, -model.delays % size] -= size * (profiles + 1e-30) / (profiles + 1e-30).sum(axis=1)[:, None]
    ramps = slopes.cumsum(axis=1)
    centred: Complex = 2j * np.pi / size * (ramps - ramps.mean(axis=1, keepdims=True))
    return centred.astype(np.complex64)


def fit_offsets(cfos: Real, errors: Complex, slopes: Complex, weights: Real, leaning: Real) -> Offsets:
    """Find each block's own CFO from the `errors` [K, S, A] that equalising at `cfos` left.

    `slopes` are the errors that a CFO of 1 would leave. Soft decisions follow the share `leaning` [K, S] of
    any error, and so hide that much of the offset.
    """
    weighted = weights * slopes
    information = np.vecdot(weighted, slopes).real.astype(np.float64) * (1 - leaning) + _UNINFORMED
    pulls = np.vecdot(weighted, errors).real
    bias = (_LINEARISED + leaning.max(axis=1) / 2) * pulls.sum(axis=1) / information.sum(axis=1)
    variances = 0.5 / (information * (1 - leaning)) + pulls.shape[1] * bias[:, None] ** 2 + _EXACT
    return Offsets(cfos[:, None] + pulls / information, (information > _UNINFORMED) / variances)


def with_pilots(offsets: Offsets, link: ChannelEstimate) -> Offsets:
    """Append what the pilots showed."""
    known = 1 / np.maximum(link.within_stds**2, _EXACT)
    return Offsets(
        np.column_stack([offsets.cfos, link.within_cfos]), np.column_stack([offsets.weights, known])
    )


def pool(offsets: Offsets) -> tuple[Real, Real]:
    """Return the CFOs that owe nothing to the phase between blocks, and their variances. Pilots come last."""
    values, weights = offsets.cfos, offsets.weights.copy()
    # Where the data outvote the pilots, something has befallen the pilots' block.
    data = weights[:, :-1].sum(axis=1) + _EXACT
    gaps = np.vecdot(weights[:, :-1], values[:, :-1]) / data - values[:, -1]
    outvoted = gaps**2 > _OUTVOTED**2 * (1 / data + 1 / weights[:, -1])
    weights[outvoted & ((weights > 0).sum(axis=1) > 2), -1] = 0
    total, count = weights.sum(axis=1), (weights > 0).sum(axis=1)
    means = np.vecdot(weights, values) / total
    scatter = np.vecdot(weights, (values - means[:, None]) ** 2) / (count - 1 + np.sqrt(2 * count))
    return means, np.maximum(scatter, 1) / total


def scatter_costs(offsets: Offsets, added: Real) -> Real:
    """Return the cost in nats [K, models] of the blocks' scatter, if each has a variance `added`."""
    cfos, weights = offsets.cfos[:, None], offsets.weights[:, None]
    shares = 1 / (1 + weights * added[..., None])
    weights = weights * shares
    totals = weights.sum(axis=2)
    squares = np.minimum(weights * (cfos - (np.vecdot(weights, cfos) / totals)[..., None]) ** 2, _OUTLYING**2)
    costs: Real = ((squares - np.log(shares)).sum(axis=2) + np.log(totals)) / 2
    return costs


def reconcile(within: Real, spreads: Real, between: Real, variances: Real, period: int) -> Reconciled:
    """Choose between the CFOs [K] `within` blocks and `between` them, each followed by its variances.

    Blocks are said to be `period` samples apart.
    """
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
