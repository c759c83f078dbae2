"""A form of the priors' directions whose cost grows about linearly with the array.

A sector holds a fixed share of all directions, so applying them as they are costs M². In the beam domain
they fill a band of beams, and what leaks outside that band has a small rank whatever M is.
"""

import numpy as np

from adaf.phy.estimation.kernel_records import Directions
from adaf.phy.estimation.priors import Modes
from adaf.phy.numerics.arrays import Complex, stack_padded

# Below this, the extra products cost more than they save.
FEWEST_ANTENNAS = 256
_MARGIN = 8  # Beams to either side of a band.
_WORTHWHILE = 0.7  # The split form must take at most this share of the operations.


def whole(directions: Complex) -> Directions:
    """Wrap `directions` [K, R, M] as they are."""
    users, _, antennas = directions.shape
    return Directions(
        directions, np.empty((users, 0, antennas), np.complex64), np.tile([0, antennas, 0], (users, 1))
    )


def banded(beams: Complex) -> Directions:
    """Split each user's beam-domain directions [K, R, M] into a band and a low-rank rest, where that pays."""
    _, width, antennas = beams.shape
    inner, outer, shapes = [], [], []
    for rows in beams:
        filled = np.sum(np.abs(rows) ** 2, axis=0)
        # The band surrounds the fullest stretch. A second cluster, or a wrapped edge, goes to the rest.
        centre = int(np.argmax(np.convolve(filled, np.ones(2 * _MARGIN), "same")))
        empty = np.concatenate([[-1], np.flatnonzero(filled < 0.5 * filled.max()), [antennas]])
        low = max(int(empty[empty < centre].max()) - _MARGIN, 0)
        high = min(int(empty[empty > centre].min()) + _MARGIN, antennas)
        rest = rows.astype(np.complex128)
        rest[:, low:high] = 0
        basis = Modes.of(rest).directions if rest.any() else rows[:0]
        if width * (high - low) + len(basis) * (width + antennas) > _WORTHWHILE * width * antennas:
            low, high, basis = 0, antennas, rows[:0]
        inner.append(np.hstack([rows[:, low:high], rest @ basis.conj().T]).T)
        outer.append(basis)
        shapes.append((low, high, len(basis)))
    padded = np.ascontiguousarray(stack_padded(inner, np.complex64).transpose(0, 2, 1))
    return Directions(padded, stack_padded(outer, np.complex64), np.array(shapes))
