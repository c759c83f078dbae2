"""What a search for one user's CFO finds."""

from typing import NamedTuple

from adaf.phy.numerics.arrays import Complex

# The search runs this far past `max_cfo`, so that noise does not push a CFO near the edge out of range.
EDGE_MARGIN = 0.05


class Peak(NamedTuple):
    """One user's best CFO. `score` is the evidence for it, in standard deviations above chance.

    `weak` marks a peak that could be a side lobe or a chance fit. `energy` is a rough guess at its energy.
    `sinr`, `weights` [M, Q] and `delay` are there only if weights were asked for.
    """

    status: str
    cfo: float
    cfo_std: float
    score: float
    weak: bool
    energy: float
    sinr: float | None = None
    weights: Complex | None = None
    delay: float | None = None
