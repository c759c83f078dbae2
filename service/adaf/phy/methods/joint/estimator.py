"""The default method: all users' CFOs and channels, fitted together under a spatial prior.

It climbs only as far as it must: one pass from the frame before; then one from a search of each user's
delays and directions; then `acquisition`'s further steps, and the delays again.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaf.phy.estimation.effort import Effort
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.acquisition import Acquired, Task, acquire, learned
from adaf.phy.methods.joint.activity import ActivityDetector
from adaf.phy.methods.joint.directions import Directions
from adaf.phy.methods.joint.profiles import first_profiles, revised_profiles, taps_used
from adaf.phy.methods.joint.report import report
from adaf.phy.methods.joint.warm_start import Recalled, WarmStart, borne_out, recall, setting_of, starts_of
from adaf.phy.methods.protocol import Fit, Search
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.delays import DelaySearch

_DELAY_ROUNDS = 4
# So many stated taps are a bound on the channel, and it pays to find which of them are there.
_MANY_TAPS = 32
# A fit is repeated for taps that hold this share of the noise (0.2 dB). An earlier frame's profiles may miss
# less, since a fresh search would have missed none.
_MISSED, _MISSED_BY_EARLIER = 0.05, 0.01


@dataclass(frozen=True, eq=False)
class Outcome:
    """Whoever was `found` by the `detector`, at the delay `profiles` [K, L] if those were measured."""

    detector: ActivityDetector
    found: Acquired | None
    profiles: Real | None = None


class Joint:
    """Every user of the cell is modelled, whether or not it is reported."""

    any_grid = True

    def __init__(self, model: CellModel) -> None:
        self._model, self._directions, self._delays = model, Directions(model), DelaySearch(model)
        few = (model.cell.num_taps or _MANY_TAPS) < _MANY_TAPS
        self._stated = ActivityDetector(model, self._directions) if few else None

    def fit(self, frame: Complex, search: Search) -> Fit:
        block = self._model.stack(frame)
        recalled = {} if search.thorough else recall(self._model, search.last, search.max_cfo)
        warm = self._warm(block, search, recalled) if recalled else None
        outcome = warm or self.cold(block, search)
        starts = self._warm_starts(outcome, search.gain, recalled if warm else {})
        return self.report(outcome, search, starts)

    def cold(self, block: Complex, search: Search) -> Outcome:
        """Fit the pilot blocks, stacked as [S, M], with no help from an earlier frame."""
        effort, refit = Effort.for_frame(self._model), search.with_data and not search.thorough
        if self._stated is not None:
            return Outcome(self._stated, acquire(Task(self._stated, block, search.max_cfo, refit, effort)))
        profiles = first_profiles(self._delays, block, self._directions, search.max_cfo)
        outcome = Outcome(self._detector(profiles), None)
        for count in range(_DELAY_ROUNDS):
            detector = self._detector(profiles) if count else outcome.detector
            # The delays are settled first, since a learned prior would stand in for a missing tap.
            if (
                found := acquire(Task(detector, block, search.max_cfo, refit, effort, adapting=count > 0))
            ) is None:
                break
            outcome = Outcome(detector, replace(found, stage="acquisition") if count else found, profiles)
            revised = self._revised(outcome, search, _MISSED)
            if effort.spent or (revised is None and (count or not found.cut_short)):
                break
            profiles = profiles if revised is None else revised
        return outcome

    def report(self, outcome: Outcome, search: Search, starts: dict[int, WarmStart]) -> Fit:
        fit = report(outcome.detector, outcome.found, search, starts)
        return fit if self._model.cell.num_taps else replace(fit, taps=self.taps(outcome))

    def taps(self, outcome: Outcome) -> range:
        """Return the delays that the users were found at."""
        return taps_used(outcome.detector.model, outcome.found.fit.users if outcome.found else None)

    def _warm(self, block: Complex, search: Search, recalled: Recalled) -> Outcome | None:
        """Fit from the frame before, and return None unless this one bears it out."""
        profiles = None
        if self._stated is None:
            profiles = np.zeros(self._model.profiles.shape)
            profiles[list(recalled)] = [warm.profile for _, warm in recalled.values()]
        task = Task(
            self._detector(profiles), block, search.max_cfo, search.with_data, Effort.for_frame(self._model)
        )
        found = acquire(task, starts_of(recalled, self._directions, search.gain))
        if found is None or not borne_out(recalled, found, search.gain):
            return None
        outcome = Outcome(task.detector, found, profiles)
        return outcome if self._revised(outcome, search, _MISSED_BY_EARLIER) is None else None

    def _detector(self, profiles: Real | None) -> ActivityDetector:
        if profiles is None:
            assert self._stated is not None
            return self._stated
        return ActivityDetector(self._model.with_profiles(self._delays.profiles(profiles)), self._directions)

    def _revised(self, outcome: Outcome, search: Search, share: float) -> Real | None:
        if outcome.found is None or outcome.profiles is None:
            return None
        fit = outcome.found.fit
        stated = self._directions.stated
        directed = all(
            prior is stated.get(k, prior) for k, prior in zip(fit.users, fit.priors.each, strict=True)
        )
        directions = self._directions if directed else None
        return revised_profiles(self._delays, fit, outcome.profiles, directions, search.max_cfo, share)

    def _warm_starts(self, outcome: Outcome, gain: float, recalled: Recalled) -> dict[int, WarmStart]:
        """Return what the next frame can start from, if this one is sure of it."""
        if (found := outcome.found) is None or not found.settled or found.fit.aperture.whitener is not None:
            return {}
        fit, profiles, setting = found.fit, outcome.profiles, setting_of(self._model)
        own = bool(learned(outcome.detector, fit))
        return {
            user: WarmStart(
                setting,
                prior if own else None,
                None if profiles is None else profiles[user],
                energy / gain**2,
                recalled[user][1].noise if recalled else fit.noise / gain**2,
            )
            for user, prior, energy in zip(
                fit.users, fit.priors.each, fit.known.energies.tolist(), strict=True
            )
        }
