"""A frame's decisions, joined under the last fit of its track. The monitor reads this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.numerics.arrays import Complex, Mask, Real
from adaf.phy.numerics.posteriors import Verdicts
from adaf.phy.records import ChannelEstimate
from adaf.phy.tracking.alignment import PHASE
from adaf.phy.tracking.decisions import Decisions
from adaf.phy.tracking.track import Track


@dataclass(frozen=True, eq=False)
class Symbols:
    """Aligned `values` and their error `variances` [K, B, A], and the `verdicts` on their blocks.

    The blocks in which a user is `silent` [K, B] are among the lost ones.
    """

    values: Complex
    variances: Real
    verdicts: Verdicts
    silent: Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What the passes made of the users of one channel estimate, `link`.

    Attributes:
        interfered: The blocks [B] in which interference that is worth naming was nulled.
        quietest: The least noise that any data met.
        doppler: The rate at which each user's channel turns [K], and its spread, in radians a block; or None
            if the channels were held.
        climbed: Whether the first pass did not suffice.
    """

    link: ChannelEstimate
    allocation: Allocation
    symbols: Symbols
    track: Track
    interfered: Mask
    quietest: float
    doppler: tuple[Real, Real] | None
    climbed: bool


def join(allocation: Allocation, parts: Sequence[Decisions], track: Track) -> Symbols:
    """Put the `parts` in place, and turn the blocks that prove to have been decided on another turn."""
    shape = allocation.data.shape
    values, variances = np.zeros(shape, np.complex64), np.ones(shape, np.float32)
    (expected, scales, *means), (lost, silent) = np.ones((6, *shape[:2])), np.zeros((2, *shape[:2]), bool)
    verdicts, phases = Verdicts(expected, scales, lost, *means), track.alignments[PHASE].copy()
    for each in parts:
        wholes = values, variances, silent, phases, *verdicts
        for whole, own in zip(
            wholes, (*each.soft[:2], each.silent, each.alignments[PHASE], *each.verdicts), strict=True
        ):
            whole[:, each.part.blocks] = own
    turns = np.rint((track.alignments[PHASE] - phases) / (np.pi / 2)).astype(int) % 4
    if turns.any():
        values *= np.array([1, -1j, -1, 1j], np.complex64)[turns, None]
    return Symbols(values, variances, verdicts, silent)
