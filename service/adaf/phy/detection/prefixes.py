"""What the cyclic prefixes show of steps of phase, which data alone show only within a quarter turn.

Early in a prefix, the echoes of the block before overlap the start of the next. A step of θ between the two
blocks, wherever it falls, leaves the samples before it out by -θ from the later block, and those after it
out by θ from the earlier one. Neither depends on which turn the decisions took.
"""

from collections.abc import Callable

import numpy as np

from adaf.phy.detection.decisions import Decisions
from adaf.phy.numerics.arrays import Complex, Integer, Real, phasors, power

_ANGLES = 16  # The steps that are tried, evenly around the circle.
_WINDOW, _LEAD = 24, 6  # The samples that are used, from so many before the earliest user's mean delay.
# Taps fitted inside a band miss this share of a block's abrupt edge, and transmitters smooth it too.
_MISMATCH = 0.1
_ASKEW = 0.25  # Prefixes that are typically out by this many radians are not those that were received.
_AT_ONCE = 32  # Blocks, which bounds the memory in use.


def step_evidence(
    decisions: Decisions, taps_at: Callable[[int], Complex], centres: Integer, prefixes: Complex
) -> Real:
    """Return the log-likelihood [K, B, _ANGLES] of each step into each block, over that of none.

    `prefixes` [B, P, M] are the samples before each block, and `taps_at` gives its channels [K, L, M].
    """
    model, (users, blocks) = decisions.link.model, decisions.lost.shape
    size, lengths = model.cell.num_subcarriers, model.cell.prefixes_of(blocks)
    window = max(int(centres.min()) - _LEAD, 0) + np.arange(min(_WINDOW, prefixes.shape[1]))
    rates = 2 * np.pi / size * decisions.poses.reconciled.cfos[:, None, None]
    arrived = window[:, None] >= model.delays
    evidence, skews = np.zeros((users, blocks, _ANGLES)), np.zeros((users, blocks))
    for first in range(1, blocks, _AT_ONCE):
        later = np.arange(first, min(first + _AT_ONCE, blocks))
        signals = model.time_signal(decisions.sent(np.r_[first - 1, later], lost_too=True))
        taps, early = (
            np.stack([taps_at(block) for block in later.tolist()], axis=1),
            window - lengths[later, None],
        )
        parts, rows = [], np.arange(len(later))[:, None, None]
        for row, times, paths in ((rows + 1, early, arrived), (rows, size + window[None], ~arrived)):
            delayed = signals[:, row, (times[..., None] - model.delays) % size] * (
                paths & (early < 0)[..., None]
            )
            parts.append(delayed * phasors(rates * (times - (size - 1) / 2))[..., None] @ taps)
        left = prefixes[later[:, None], np.minimum(early, -1)] * (early < 0)[..., None] - sum(parts).sum(
            axis=0
        )
        doubts = (
            decisions.verdicts.doubt[:, later]
            / np.maximum(decisions.counts[:, later], 1)
            * ~decisions.lost[:, later]
        )
        evidence[:, later], skews[:, later] = _weigh(parts[0], parts[1], left, np.minimum(doubts, 1))
    trusted = (
        np.abs(np.median(skews[:, 1:][:, lengths[1:] > 0], axis=1)) < _ASKEW
        if lengths[1:].any()
        else np.zeros(users, bool)
    )
    return evidence * trusted[:, None, None]


def _weigh(starts: Complex, echoes: Complex, left: Complex, doubts: Real) -> tuple[Real, Real]:
    """Judge the blocks' `starts` and the `echoes` [K, S, T, M], which leave `left` [S, T, M] unexplained.

    Return the evidence, and the angle [K, S] by which each start is out.
    """
    parts = np.stack([starts, echoes])
    energies, along = (
        np.vecdot(parts, parts).real.astype(np.float64),
        np.vecdot(parts, left).astype(np.complex128),
    )
    levels = power(left).mean(axis=2)
    noise = (
        2 * np.maximum(levels, levels.mean(axis=1, keepdims=True))
        + (_MISMATCH + doubts[..., None]) * energies.sum(axis=0)
        + 1e-30
    )
    changes = np.expm1(2j * np.pi / _ANGLES * np.outer([-1, 1], np.arange(_ANGLES)))[:, None, None, None]
    gains = (2 * (changes.conj() * along[..., None]).real - power(changes) * energies[..., None]) / noise[
        ..., None
    ]
    # The step comes before the window, after it, or inside it, with a third of the chance each.
    after = gains[1].sum(axis=2, keepdims=True)
    places = np.concatenate([after, after + np.cumsum(gains[0] - gains[1], axis=2)], axis=2)
    chances = np.full(places.shape[2], 1 / (3 * max(places.shape[2] - 2, 1)))
    chances[[0, -1]] = 1 / 3
    best = places.max(axis=2)
    evidence = best + np.log(chances / chances.sum() @ np.exp(places - best[:, :, None]))
    return evidence, np.angle((along[0] + energies[0]).sum(axis=2))
