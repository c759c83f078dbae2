"""Equalised blocks become decisions: aligned, rid of distortion, judged and softly decided."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.demapping import soften
from adaf.phy.equalization.linear import Equalized
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Complex, Mask, Real, power
from adaf.phy.numerics.posteriors import Soft, Verdicts
from adaf.phy.tracking.alignment import (
    FROM_DATA,
    GAIN,
    PHASE,
    TIMING,
    Heard,
    Measured,
    Sent,
    factors,
    measure,
)
from adaf.phy.tracking.distortion import Distortion, fit_distortion
from adaf.phy.tracking.track import Track

JUMP = 0.7  # In samples: the least change of timing that counts as a jump.
UNEXPECTED = 1.5  # Errors this many times the predicted are more than the prediction's own.
_UNHEARD = np.float32(1e12)  # The error variance of a symbol that no antenna has heard.


@dataclass(frozen=True, eq=False)
class Decisions:
    """The symbols of some blocks, `part`, under their `alignments` [3, K, S] and less any `distortion`.

    The blocks in which a user is `silent` [K, S] are among the `verdicts`' lost ones.
    """

    part: Allocation
    alignments: Real
    silent: Mask
    soft: Soft
    verdicts: Verdicts
    distortion: Distortion | None

    @cached_property
    def uncertainty(self) -> float:
        """The least sure user's mean posterior variance, in squared half gaps."""
        return float((self.part.mean(self.verdicts.uncertainty, ~self.silent) / self.part.gaps).max())

    @cached_property
    def excess(self) -> Real:
        """The error variance [K] beyond what was predicted, which is the transmitters' own."""
        expected, scales, lost = self.verdicts[:3]
        return self.part.mean((scales - 1) * (scales > UNEXPECTED) * expected, ~lost)

    @cached_property
    def sent(self) -> Complex:
        """The best guess at what reached the channel, [K, S, A]. Lost data count as they were equalised."""
        means, lost = self.soft.means, self.verdicts.lost
        if lost.any():
            means = np.where(lost[..., None], self.soft.values * self.part.data, means)
        return self.to_channel(means)

    def worse_than(self, other: "Decisions") -> bool:
        """Say whether these have clearly more errors, by the mean of the users' decibels."""
        errors = np.stack([np.maximum(each.verdicts.error, each.verdicts.lost) for each in (self, other)])
        own, others = self.part.mean(errors, ~self.silent) + 1e-30
        return bool(np.log(own / others).mean() > np.log(UNEXPECTED))

    def to_channel(self, data: Complex) -> Complex:
        """Add the pilots and the distortion to `data`, and undo the alignment."""
        symbols = data + self.part.pilots
        if self.distortion is not None:
            symbols += self.distortion.added
        symbols *= factors(self.alignments, self.part.frequencies)
        return symbols


def align(part: Allocation, found: Equalized, expected: Real, silent: Mask, reach: float) -> Measured:
    """Measure the blocks' alignments, which should be those `expected` [3, K, S]."""
    heard, sent = (
        Heard(found.values, found.variances, expected),
        Sent(part.pilots, part.data, part.frequencies),
    )
    if silent.any():
        sent = Sent(part.pilots * ~silent[..., None], part.data & ~silent[..., None], part.frequencies)
    measured = measure(heard, sent, part.alphabets, reach)
    # Samples are lost for all users alike, so a jump that one has found is tried for the others.
    jumps = measured.values[TIMING, ..., FROM_DATA] - expected[TIMING]
    jumped = np.abs(jumps) > JUMP
    if jumped.any() and (missed := jumped.any(axis=0) & ~jumped).any():
        shifted = expected.copy()
        shifted[TIMING] += jumps[np.abs(jumps).argmax(axis=0), np.arange(jumps.shape[1])]
        again = measure(heard._replace(expected=shifted), sent, part.alphabets, reach)
        spreads = (each.variances[PHASE, ..., FROM_DATA] for each in (again, measured))
        better = missed & (2 * next(spreads) < next(spreads))
        measured.values[:, better], measured.variances[:, better] = (
            again.values[:, better],
            again.variances[:, better],
        )
    return measured


def decide(
    part: Allocation, found: Equalized, alignments: Real, silent: Mask, distortion: Distortion | None = None
) -> Decisions:
    values = found.values * factors(-alignments, part.frequencies)
    variances = found.variances * np.exp(-2 * alignments[GAIN, ..., None]).astype(np.float32)
    if distortion is not None:
        values -= distortion.added
    return Decisions(
        part, alignments, silent, *soften(values, variances, part.data, part.alphabets, silent), distortion
    )


def audible(found: Equalized) -> Equalized:
    """Give the symbols that are past single precision no value, and no weight."""
    if np.vdot(found.values, found.values).real + found.variances.max() < _UNHEARD:
        return found
    with np.errstate(all="ignore"):
        heard = power(found.values) + found.variances < _UNHEARD
    return Equalized(
        np.where(heard, found.values, 0), np.where(heard, found.variances, _UNHEARD), found.noise
    )


def undistorted(
    model: CellModel, decisions: Decisions, found: Equalized, track: Track, unforeseen: Real | float
) -> Decisions | None:
    """Fit the distortion of users who have shown some, or errors past the predicted and the `unforeseen`."""
    part, soft, verdicts, before = decisions.part, decisions.soft, decisions.verdicts, decisions.distortion
    worse = (verdicts.scales - unforeseen / verdicts.expected > UNEXPECTED) | track.distortion[
        :, :1, 0
    ].astype(bool)
    users = (worse & (part.counts > 0) & ~decisions.silent).any(axis=1)
    if not (users := users | (before is not None and before.added.any(axis=(1, 2)))).any():
        return None
    whole = Distortion(*map(np.zeros_like, (soft.values, soft.values, track.distortion)))
    known = Distortion(
        (before or whole).added[users], (before or whole).wobbles[users], track.distortion[users]
    )
    # A lost block's values are better than none, if distortion is what lost it.
    lost, data, values = verdicts.lost[users, :, None], part.data[users], soft.values[users]
    sent = np.where(lost, values * data, soft.means[users]) + part.pilots[users]
    weights = (data & ~lost) / soft.variances[users]
    fitted = fit_distortion(model, sent, values + known.added - sent, weights, track.walks[users], known)
    if fitted is None:
        return None
    whole.added[users], whole.wobbles[users], whole.equations[users] = fitted
    return decide(part, found, decisions.alignments, decisions.silent, whole)
