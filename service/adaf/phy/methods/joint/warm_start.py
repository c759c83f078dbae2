"""What one frame hands to the next about a user, and whether the next bears it out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaf.phy.estimation.priors import Prior
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.acquisition import Acquired
from adaf.phy.methods.joint.activity import Arrival, Arrivals
from adaf.phy.methods.joint.directions import Directions
from adaf.phy.numerics.arrays import Real
from adaf.phy.records import UserState
from adaf.phy.sync.peaks import EDGE_MARGIN, Peak

# A start is stale if it leaves more noise than before: by this factor, and these deviations of an estimate.
_NOISIER, _DEVIATIONS = 1.1, 4
_FADED = 0.1  # A user that keeps less than this share of its energy has to be found again.


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A user's `prior`, if it was learned, and its delay `profile`, if that was measured.

    `energy` is that of its pilots, and `noise` that of the frame in which it was acquired, so that a misfit
    cannot grow in small steps. Both are at the samples' own scale. All holds only in the `setting`.
    """

    setting: tuple[object, ...]
    prior: Prior | None
    profile: Real | None
    energy: float
    noise: float


Recalled = Mapping[int, tuple[float, WarmStart]]


def setting_of(model: CellModel) -> tuple[object, ...]:
    cell = model.cell
    return cell.num_antennas, tuple(model.dropped), cell.num_taps, int(cell.delays[0]), len(cell.delays)


def recall(model: CellModel, last: Mapping[int, UserState], max_cfo: float) -> Recalled:
    """Return the last CFO and the warm start of each user whose state suits the `model` and the search."""
    return {
        user: (state.cfo, warm)
        for user, state in last.items()
        if isinstance(warm := state.warm_start, WarmStart)
        and warm.setting == setting_of(model)
        and abs(state.cfo) <= max_cfo + EDGE_MARGIN
    }


def starts_of(recalled: Recalled, directions: Directions, gain: float) -> Arrivals:
    return {
        user: Arrival(
            Peak("ok", cfo, 0.0, np.inf, False, warm.energy * gain**2),
            warm.prior or directions.stated.get(user) or directions.anywhere,
        )
        for user, (cfo, warm) in recalled.items()
    }


def borne_out(recalled: Recalled, found: Acquired, gain: float) -> bool:
    """Say whether the same users are there, and explain the block as well as they did."""
    fit, margin = found.fit, _NOISIER + _DEVIATIONS / math.sqrt(found.fit.received.size)
    return (found.settled and found.peaks.keys() == recalled.keys()) and all(
        energy > _FADED * recalled[user][1].energy and fit.noise / gain**2 < margin * recalled[user][1].noise
        for user, energy in zip(fit.users, (fit.known.energies / gain**2).tolist(), strict=True)
    )
