"""What the cyclic prefixes show of steps of phase, which data alone show only within a quarter turn.

Early in a prefix, the echoes of the block before overlap the start of the next. A step of θ between the two
blocks, wherever it falls, leaves the samples before it out by -θ from the later block, and those after it
out by θ from the earlier one. Neither depends on which turn the decisions took.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Integer, Real, phasors, power
from adaf.phy.tracking.alignment import TIMING
from adaf.phy.tracking.track import Track

_ANGLES = 16  # The steps that are tried, evenly around the circle.
_WINDOW, _LEAD = 24, 6  # The samples that are used, from so many before the earliest user's mean delay.
# Taps fitted inside a band miss this share of a block's abrupt edge, and transmitters smooth it too.
_MISMATCH = 0.1
_STRAY = -4.0  # The log-likelihood of a sample that is not as modelled at all, over a perfect fit's.
_OWN = 0.3  # The chance that a step is one user's, and not the receiver's.
# Prefixes are not those that were received if they are typically out by so many radians, or lack this share
# of their echoes, unless those are this faint.
_ASKEW, _MISSING, _FAINT = 0.2, 0.6, 0.005
_AT_ONCE = 32  # Blocks, which bounds the memory in use.


class Copies(NamedTuple):
    """What the users `sent` [K, B, A], with mean posterior `variances` [K, B], and each block's `taps`.

    Those are [K, L, M], and their mean delays are `centres` [K].
    """

    sent: Complex
    variances: Real
    taps: Sequence[Complex]
    centres: Integer


def step_evidence(model: CellModel, track: Track, copies: Copies, prefixes: Complex) -> Real | None:
    """Return the log-likelihood [K, B, _ANGLES] of each step into each block, over that of none.

    `prefixes` [B - 1, P, M] precede all blocks but the first.
    """
    users, blocks = copies.variances.shape
    size, lengths = model.cell.num_subcarriers, model.cell.prefixes_of(blocks)
    window = max(int(copies.centres.min()) - _LEAD, 0) + np.arange(min(_WINDOW, prefixes.shape[1]))
    rates = 2 * np.pi / size * track.cfos[:, None, None]
    evidence, (found, foreseen) = np.zeros((users, blocks, _ANGLES)), np.zeros((2, 2, users, blocks), complex)
    for first in range(1, blocks, _AT_ONCE):
        checkpoint()
        later = np.arange(first, min(first + _AT_ONCE, blocks))
        signals = model.time_signal(copies.sent[:, first - 1 : later[-1] + 1])
        taps = np.stack([copies.taps[block] for block in later.tolist()], axis=1)
        times, rows = window - lengths[later, None], np.arange(len(later))[:, None, None]
        arrived = window[:, None] >= model.delays + np.rint(track.alignments[TIMING][:, later, None, None])
        heard = prefixes[later[:, None] - 1, np.minimum(times, -1)]
        # Zeros stand for samples that a recorder missed.
        valid, parts = ((times < 0) & heard.any(axis=2))[..., None], []
        for row, own, paths in ((rows + 1, times, arrived), (rows, size + window[None], ~arrived)):
            delayed = signals[:, row, (own[..., None] - model.delays) % size] * (paths & valid)
            parts.append(delayed * phasors(rates * (own - (size - 1) / 2))[..., None] @ taps)
        both = np.stack(parts)
        left = heard * valid - both.sum(axis=(0, 1))
        energies, along = np.vecdot(both, both).real.astype(np.float64) + 1e-30, np.vecdot(both, left)
        evidence[:, later] = _weigh(
            energies, along, power(left).mean(axis=2), np.minimum(copies.variances[:, later], 1)
        )
        found[..., later], foreseen[..., later] = along.sum(axis=3), energies.sum(axis=3)
    # Where samples are lost, the prefix is no copy of the block's end.
    shifted = ndimage.maximum_filter1d(track.lines[TIMING].steps.any(axis=0), 3)
    usable = (lengths > 0) & ~shifted & (np.arange(blocks) > 0)
    if not usable.any() or not _genuine(found[..., usable], foreseen[..., usable].real):
        return None
    evidence *= usable[:, None]
    pooled: Real = np.logaddexp(evidence + np.log(_OWN), evidence.sum(axis=0) + np.log1p(-_OWN))
    return pooled


def _genuine(errors: Complex, energies: Real) -> bool:
    """Say whether most prefixes hold the starts and the echoes that they should.

    Those that were made up from the blocks do not. `errors` [2, K, S] correlate what is left with each part.
    """
    starts, echoes = errors[0] / energies[0], errors[1].sum(axis=0) / energies[1].sum(axis=0)
    skews = np.abs(np.median(np.angle(1 + starts), axis=1))
    faint = energies[1].sum() < _FAINT * energies[0].sum()
    return bool(np.median(skews) < _ASKEW and (faint or np.median(echoes.real) > -_MISSING))


def _weigh(energies: Real, along: Complex, levels: Real, unknown: Real) -> Real:
    """Judge the blocks' starts and the echoes, of `energies` [2, K, S, T].

    What they leave has the `levels` [S, T] at an antenna, and correlates with them as `along` does.
    """
    changes = np.expm1(2j * np.pi / _ANGLES * np.outer([-1, 1], np.arange(_ANGLES)))[:, None, None, None]
    # What is left along the user's own signal, in each sample before the step and in each after it.
    unturned = (power(along) / energies).sum(axis=0)[..., None]
    misfits = unturned + power(changes) * energies[..., None] - 2 * (changes.conj() * along[..., None]).real
    noise = 2 * np.maximum(levels, levels.mean(axis=1, keepdims=True))
    noise = noise + (_MISMATCH + unknown[..., None]) * energies.sum(axis=0)
    # Samples that no step fits are no evidence for the step that fits them best.
    noise += np.maximum(_by_place(misfits).min(axis=(2, 3)), 0)[..., None] / levels.shape[1]
    fits = np.logaddexp(-np.maximum(misfits, 0) / noise[..., None], _STRAY)
    places = _by_place(fits - fits[..., :1])
    # The step comes before the window, after it, or elsewhere, with a third of the chance each.
    chances = np.full(places.shape[2], 1 / max(places.shape[2] - 2, 1))
    chances[[0, levels.shape[1]]] = 1
    best = places.max(axis=2)
    evidence: Real = best + np.log(chances / chances.sum() @ np.exp(places - best[:, :, None]))
    return evidence


def _by_place(terms: Real) -> Real:
    """Sum `terms` [2, K, S, T, *] for each place of a step: the first kind before it, and the second after.

    A step inside the end of a block parts only the rest of it from its copy, and those places come last.
    """
    after = terms[1].sum(axis=2, keepdims=True)
    kept = np.cumsum(terms[0, ..., :1], axis=2)
    parted = kept + terms[0].sum(axis=2, keepdims=True) - np.cumsum(terms[0], axis=2)
    return np.concatenate([after, after + np.cumsum(terms[0] - terms[1], axis=2), parted[:, :, :-1]], axis=2)
