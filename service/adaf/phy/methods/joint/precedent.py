"""What one frame of a recording hands to the next."""

import math
from dataclasses import dataclass, replace

from adaf.phy.estimation.prior_set import PriorSet
from adaf.phy.numerics.arrays import Real
from adaf.phy.sync.peaks import Peak

# A start is stale if it leaves more noise than before: by this factor, and these deviations of an estimate.
_NOISIER, _DEVIATIONS = 1.1, 4


@dataclass(frozen=True, eq=False)
class Precedent:
    """Each user's peak; their `priors`, if learned; any delay `profiles`; and the `noise`, unscaled."""

    peaks: dict[int, Peak]
    priors: PriorSet | None
    profiles: Real | None
    noise: float

    def followed_by(self, later: "Precedent | None", values: int) -> "Precedent | None":
        """Return what to hand on after a fit of so many `values` from here, or None if this was stale."""
        limit = self.noise * (_NOISIER + _DEVIATIONS / math.sqrt(values))
        if later is None or later.peaks.keys() != self.peaks.keys() or later.noise > limit:
            return None
        # The first frame's noise stays the measure, so that a misfit cannot grow in small steps.
        return replace(later, noise=self.noise)
