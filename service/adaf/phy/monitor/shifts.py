"""Finds lost samples that no single block shows, from all users' blocks after them.

Through much noise, symbols at a wrong timing lie no further from their constellation than those at the right
one. But their fourth powers still add up only at the right one: faintly in each block, and alike in all.
"""

import numpy as np
from scipy import fft, special

from adaf.phy.numerics.arrays import Integer, Mask, Real, power
from adaf.phy.tracking.lines import STEP_COST
from adaf.phy.tracking.outcome import Outcome
from adaf.phy.tracking.steps import IN_TROUBLE

_HARMFUL = 0.15  # The least turn that counts, in radians RMS over a user's band.
_RANDOM = 2 / 3  # Random values lie so many squared half gaps from the nearest point.
_CAUTION = 0.7  # The share of a line's strength that real radios are taken to keep.
_FOLLOWED = 0.2  # The chance that a user's timing has followed a shift on its own.
_SUSPECT = 0.15  # Blocks are given up from this chance of a shift.
_DROWNED = 100.0  # A larger error variance shows as little.
_LOUDEST = 4.0  # A louder symbol counts as one of this power.
# For noise of variance σ², the terms of E|x + n|⁸ from σ⁸ down, with 16-QAM's moments.
_EIGHTH_MOMENT = np.array([24, 96, 72 * 1.32, 16 * 1.96, 3.12], np.float32)


def shifted_blocks(outcome: Outcome, standing: Mask) -> Mask:
    """Mark those of the `standing` blocks [K, B] that seem to be at another timing."""
    widths = np.sqrt(outcome.allocation.widths)
    # A shift adds this error variance, or else leaves symbols as far from their points as random ones.
    least = np.minimum(np.maximum(widths, _HARMFUL) ** 2, _RANDOM * outcome.allocation.gaps)
    if not (standing & (outcome.symbols.verdicts.error > least[:, None] / 2)).any():
        return np.zeros_like(standing)
    # A block shows a shift only modulo a quarter of its length.
    reach = np.arange(1, max(outcome.link.model.cell.num_subcarriers // 8, 1) + 1)
    shifts = np.concatenate([reach, -reach])
    # By user, first block and shift: the evidence that all blocks from there on are shifted.
    own = np.stack([_evidence(outcome, k, blocks, shifts) for k, blocks in enumerate(standing)])
    own *= widths[:, None, None] * np.abs(shifts) > _HARMFUL
    own = np.cumsum(own[:, ::-1], axis=1)[:, ::-1]
    each = np.logaddexp(own + np.log1p(-_FOLLOWED), np.log(_FOLLOWED))
    # Samples that are lost inside a block disturb it, and shift the next.
    hit = (outcome.track.disturbances > 0).mean(axis=0)
    costs = STEP_COST + (IN_TROUBLE - STEP_COST) * np.maximum(hit, np.append(0, hit[:-1]))
    odds = each.sum(axis=0) - costs[:, None] - np.log(np.abs(shifts) * np.sum(1 / np.abs(shifts)))
    chances = np.exp(odds - np.logaddexp(special.logsumexp(odds), 0))
    shares = np.exp(own + np.log1p(-_FOLLOWED) - each) * (own != 0)
    marks: Mask = standing & (np.cumsum(np.vecdot(shares, chances), axis=1) > _SUSPECT)
    return marks


def _evidence(outcome: Outcome, user: int, blocks: Mask, shifts: Integer) -> Real:
    """Return the log-likelihood [B, shifts] of each shift in some of a user's `blocks`, over that of none."""
    levels = outcome.allocation.alphabets.levels[user, : outcome.allocation.alphabets.sizes[user]]
    line = abs(2 * np.mean(levels**4) - 6 * np.mean(levels**2) ** 2)
    values, variances = outcome.symbols.values[user], np.minimum(outcome.symbols.variances[user], _DROWNED)
    used = outcome.allocation.data[user] & blocks[:, None]
    weights = used / np.polyval(_EIGHTH_MOMENT, variances)
    fourths = weights * (values * values * (_LOUDEST / np.maximum(power(values), _LOUDEST))) ** 2
    energies = power(fourths).sum(axis=1, keepdims=True, dtype=np.float64) + 1e-30
    spectra = fft.fft(outcome.link.model.place(fourths))
    strengths = power(spectra.take(4 * np.append(0, shifts), axis=1, mode="wrap")) / energies
    # With its phase unknown, a line in noise has Rice's distribution.
    expected = _CAUTION * line**2 * weights.sum(axis=1, keepdims=True)
    arguments = 2 * np.sqrt(expected * strengths)
    likelihoods = np.log(special.i0e(arguments)) + arguments
    evidence: Real = likelihoods[:, 1:] - likelihoods[:, :1]
    return evidence
