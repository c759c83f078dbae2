"""The ways in which a radio's phase, timing and gain may move from block to block, and how likely each is."""

from functools import lru_cache

import numpy as np

from adaf.phy.numerics.arrays import Real
from adaf.phy.tracking.lines import Motions
from adaf.phy.tracking.offsets import MOST_MISSTATED

CRYSTAL = 3e-5  # The error of a usual clock.
_FAR_OUT = 2e-3  # That of some radios.
_UNLIKE = 0.1  # The chance that a user's oscillator is unlike the others'.

# Each row is a way to move: the deviation that a block adds to the level, and to the rate; the deviation of
# the rate beyond what is known of it; and the cost in nats of assuming so. Still radios cost nothing.
# The phase's rate strays by a share of itself, if the blocks are not as far apart as stated.
_PHASE = [
    (0, 0, 0, 0),
    *((np.radians(degrees), 0, 0, 3) for degrees in (0.1, 0.3, 0.8, 2, 4, 7, 13)),
    *((0, radians, 0, 4) for radians in (2e-4, 1e-3, 4e-3, 1.6e-2, 5e-2)),
    *((np.radians(degrees), 0, MOST_MISSTATED / 2, cost) for degrees, cost in ((0, 5), (0.8, 9), (5, 9))),
]
# Timing is in samples, and its rate in samples a sample. Gain is in nepers.
_TIMING = [(0, 0, CRYSTAL, 0), (0, 0, _FAR_OUT, 4), (0.01, 0, _FAR_OUT, 8), (0.05, 0, _FAR_OUT, 8)]
_GAIN = [(0, 0, 0, 0), (0.003, 0, 0, 4), (0.015, 0, 0, 4), (0.05, 0, 0, 4)]


@lru_cache(maxsize=16)
def phase_motions(users: int) -> Motions:
    return _motions(np.array([_PHASE]), users)


@lru_cache(maxsize=16)
def level_motions(users: int, period: int) -> Motions:
    """Return those of each user's timing, and then of each one's gain, for blocks `period` samples apart."""
    return _motions(np.array([_TIMING, _GAIN]) * [1, 1, period, 1], users)


def pooled_costs(costs: Real, fits: Real) -> Real:
    """Revise the `costs` [K, models] of each user's motions by how well they have fitted the other users.

    The users of a cell tend to have like oscillators, and all share the receiver's.
    """
    prior, likelihoods = np.exp(-costs), np.exp(fits - fits.max(axis=1, keepdims=True))
    prior /= prior.sum(axis=1, keepdims=True)
    votes = np.log((1 - _UNLIKE) * likelihoods / np.vecdot(prior, likelihoods)[:, None] + _UNLIKE)
    others = votes.sum(axis=0) - votes
    common = prior * np.exp(others - others.max(axis=1, keepdims=True))
    pooled: Real = -np.log((1 - _UNLIKE) * common / common.sum(axis=1, keepdims=True) + _UNLIKE * prior)
    return pooled


def _motions(tables: Real, users: int) -> Motions:
    wander, drift, rate_variance, cost = tables.repeat(users, axis=0).transpose(2, 0, 1).copy()
    return Motions(wander**2, drift**2, rate_variance**2, cost)
