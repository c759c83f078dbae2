"""Runs the joint fit, and unless the cell states a few taps, finds each user's delays around it."""

import numpy as np
from scipy import ndimage

from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.activity import ActivityDetection, Outcome
from adaf.phy.methods.joint.beliefs import Beliefs
from adaf.phy.methods.joint.finding import Finder
from adaf.phy.methods.joint.precedent import Precedent
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.delays import DelaySearch

_ROUNDS = 4
_MARGIN = 0.3  # The power of a tap added beside those found, over its neighbour's.
# So many stated taps are a bound on the channel, and it pays to find which of them are there.
_MANY_TAPS = 32
# A fit is repeated for taps that hold this share of the noise (0.2 dB), or to be rid of this share of the
# unknowns. An earlier frame's profiles may miss less, since a fresh search would have missed none.
_MISSED, _WASTED, _MISSED_BY_EARLIER = 0.05, 0.03, 0.01
_UNDERSTATED = 4  # The fit absorbs much of a tap that it lacks, so the residual shows less than there is.
# The block methods get the taps that hold all but this share of any user.
_FAINT = 1e-3


class JointSearch:
    def __init__(self, model: CellModel) -> None:
        self._model, self.beliefs, self._delays = model, Beliefs(model), DelaySearch(model)
        few = (model.cell.num_taps or _MANY_TAPS) < _MANY_TAPS
        self._stated = Finder(model, self.beliefs) if few else None

    def run(self, block: Complex, max_cfo: float, *, refit: bool = False) -> Outcome:
        """Fit the pilot blocks, stacked as [S, M]. `refit` says that data will refit the channels."""
        if self._stated is not None:
            return ActivityDetection(self._stated, block, max_cfo, refit).run()
        views = self.beliefs.towards(block)
        found = np.stack([self._delays.scan(view, user, max_cfo) for user, view in enumerate(views)])
        for round_ in range(_ROUNDS):
            finder = self._finder(found)
            outcome = ActivityDetection(finder, block, max_cfo, refit).run()
            outcome.profiles = found.copy()
            if outcome.fit is None:
                break
            again = self._revise(outcome.fit, found, max_cfo, directed=not outcome.learned)
            if outcome.adapted and not round_:
                # What the fit has learned may stand in for a missing tap, so each profile gets a margin.
                np.maximum(found, _MARGIN * ndimage.maximum_filter1d(found, 3), out=found, where=found == 0)
            elif not again:
                break
        return self._with_taps(outcome, finder.model)

    def resume(self, block: Complex, max_cfo: float, earlier: Precedent) -> Outcome:
        """Fit once from an `earlier` frame's directions and delays. The outcome is empty if delays moved."""
        finder = self._finder(earlier.profiles) if earlier.profiles is not None else self._stated
        assert finder is not None
        outcome = ActivityDetection(finder, block, max_cfo, refit=True, earlier=earlier).run()
        if earlier.profiles is None or outcome.fit is None:
            return outcome
        outcome.profiles, found = earlier.profiles, earlier.profiles.copy()
        if self._revise(outcome.fit, found, max_cfo, directed=not outcome.learned, share=_MISSED_BY_EARLIER):
            return Outcome()
        return self._with_taps(outcome, finder.model)

    def _finder(self, found: Real) -> Finder:
        return Finder(self._model.with_profiles(self._delays.profiles(found)), self.beliefs)

    def _with_taps(self, outcome: Outcome, model: CellModel) -> Outcome:
        heard = model.profiles[list(outcome.fit.users)] if outcome.fit else model.profiles
        used = model.delays[(heard > _FAINT).any(axis=0)]
        outcome.taps = None if model.cell.num_taps else range(used[0], used[-1] + 1)
        return outcome

    def _revise(
        self, fit: JointFit, found: Real, max_cfo: float, *, directed: bool, share: float = _MISSED
    ) -> bool:
        """Measure the profiles `found` [K, L] again, in place, and say whether that is worth another fit."""
        model, again = fit.model, False
        left, missed = np.asfortranarray(fit.aperture.plain(fit.residual)), np.zeros_like(found)
        for user in sorted(set(range(len(found))) - set(fit.users)):
            before, found[user] = found[user].any(), self._delays.scan(left, user, max_cfo)
            again |= found[user].any() and not before
        views = self.beliefs.towards(left) if directed else [left] * len(found)
        for user, cfo in zip(fit.users, fit.cfos, strict=True):
            missed[user] = self._delays.measure(views[user], user, cfo, tapered=False)
        most_missed = missed.sum(axis=1).max() * len(model.cell.pilot_blocks)
        again |= most_missed > share * fit.noise * left.size / len(found)
        # Needless taps cost little where they are few against the pilots.
        if not again and fit.pilots.used.shape[1] <= 2 * _WASTED * model.dimensions:
            return False
        for slot, user in enumerate(fit.users):
            own = self._delays.measure(fit.aperture.plain(fit.alone(slot)), user, fit.cfos[slot])
            if own.any():
                kept = np.where(own > 0, own, found[user] * (missed[user] > 0))
                found[user] = kept + _UNDERSTATED * missed[user]
                places = model.delays[model.profiles[user] > 0] - self._model.delays[0]
                wasted = np.mean(found[user, places] == 0)
                again |= wasted * len(model.pilot_bases[user].gains) > _WASTED * model.dimensions
        return bool(again)
