"""What the equaliser may assume of the symbols."""

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.equalization.linear import Prior
from adaf.phy.numerics.arrays import Mask, Real
from adaf.phy.tracking.alignment import GAIN, factors
from adaf.phy.tracking.decisions import Decisions

# Expectation propagation takes half steps, and never lets a symbol's prior say nothing at all.
_DAMPING, _MOST_UNCERTAIN = 0.5, 0.9


def blind_prior(part: Allocation, alignments: Real, scale: float = 1.0) -> Prior:
    """Return the prior of blocks of unknown phase, in which pilots count as data."""
    occupied = _shared(part.occupied)
    return Prior(None, occupied * (scale * _mean_powers(alignments)), occupied)


def known_prior(part: Allocation, alignments: Real, excess: Real | None = None) -> Prior:
    """Return the prior that knows the pilots, and owes nothing to decisions."""
    unknown, occupied = np.broadcast_arrays(_shared(part.data), _shared(part.occupied))
    means = part.pilots * factors(alignments, part.frequencies) if part.piloted.any() else None
    return blurred(Prior(means, unknown * _mean_powers(alignments), occupied), alignments, excess)


def blurred(prior: Prior, alignments: Real, excess: Real | None) -> Prior:
    """Allow for the `excess` [K] that each transmitter adds, which knowing its symbols does not cancel."""
    if excess is None or not excess.any():
        return prior
    floors = excess.astype(np.float32)[:, None, None] * _mean_powers(alignments)
    return prior._replace(variances=np.maximum(prior.variances, floors * prior.occupied))


def extrinsic_prior(decisions: Decisions, before: Prior) -> Prior:
    """Return the next prior of expectation propagation: what the constellation adds to each estimate."""
    part, (values, variances, means, spreads) = decisions.part, decisions.soft
    shares = np.minimum(spreads / variances, np.float32(_MOST_UNCERTAIN))
    kept = part.data & ~decisions.verdicts.lost[..., None]
    extrinsic = decisions.to_channel(np.where(kept, (means - shares * values) / (1 - shares), 0))
    spreads = np.where(kept, np.minimum(spreads / (1 - shares), 1), part.data)
    spreads *= np.exp(2 * decisions.alignments[GAIN, ..., None]).astype(np.float32)
    earlier = 0 if before.means is None else before.means
    return Prior(
        earlier + _DAMPING * (extrinsic - earlier),
        before.variances + _DAMPING * (spreads - before.variances),
        part.occupied,
    )


def _mean_powers(alignments: Real) -> Real:
    powers: Real = np.exp(2 * alignments[GAIN]).mean(axis=1).astype(np.float32)[:, None, None]
    return powers


def _shared(marks: Mask) -> Mask:
    """Return `marks` [K, S, A] as [K, 1, A] if all blocks have the same."""
    return marks[:, :1] if (marks == marks[:, :1]).all() else marks
