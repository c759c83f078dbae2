"""Runs the joint fit, and unless the cell states a few taps, finds each user's delays around it."""

import numpy as np
from scipy import ndimage

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.admission import Admission, Outcome
from adaf.phy.methods.joint.delays import DelaySearch
from adaf.phy.methods.joint.fit import JointFit
from adaf.phy.methods.joint.priors import Beliefs
from adaf.phy.numerics.arrays import Complex, Real

_ROUNDS, _MARGIN = 4, 0.3
# So many stated taps are a bound on the channel, and it pays to find which of them are there.
_MANY_TAPS = 32
# A fit is repeated for taps that hold this share of the noise, or to be rid of this share of the unknowns.
_MISSED, _WASTED = 0.05, 0.03
# The block methods get the taps that hold all but this share of any user.
_FAINT = 1e-3


class JointSearch:
    def __init__(self, model: CellModel) -> None:
        self._model, self.beliefs = model, Beliefs(model)
        self._stated = (
            None if (model.cell.num_taps or _MANY_TAPS) >= _MANY_TAPS else Admission(model, self.beliefs)
        )
        self._delays = DelaySearch(model)

    def run(self, block: Complex, max_cfo: float) -> Outcome:
        """Fit the pilot blocks, stacked as [S, M]."""
        if self._stated is not None:
            return self._stated.run(block, max_cfo)
        users = range(len(self._model.cell.users))
        found = np.stack([self._delays.scan(self._towards(block, user), user, max_cfo) for user in users])
        for round_ in range(_ROUNDS):
            model = CellModel(self._model.cell, self._model.dropped, self._delays.profiles(found))
            outcome = Admission(model, self.beliefs).run(block, max_cfo)
            if outcome.fit is None:
                break
            again = self._revise(outcome.fit, found, max_cfo, directed=not outcome.learned)
            if outcome.learned and not round_:
                # What the fit has learned may stand in for a missing tap, so each profile gets a margin.
                np.maximum(found, _MARGIN * ndimage.maximum_filter1d(found, 3), out=found, where=found == 0)
            elif not again:
                break
        heard = model.profiles[list(outcome.fit.roster.users)] if outcome.fit else model.profiles
        used = model.delays[(heard > _FAINT).any(axis=0)]
        outcome.taps = None if self._model.cell.num_taps else range(used[0], used[-1] + 1)
        return outcome

    def _towards(self, samples: Complex, user: int) -> Complex:
        rows = self.beliefs.rows.get(user)
        return samples if rows is None else samples @ rows.T

    def _revise(self, fit: JointFit, found: Real, max_cfo: float, *, directed: bool) -> bool:
        """Measure the profiles `found` [K, L] again, in place, and say whether that is worth another fit."""
        roster, model, again = fit.roster, fit.roster.model, False
        left, missed = roster.aperture.plain(fit.residual), np.zeros_like(found)
        for user in sorted(set(range(len(found))) - set(roster.users)):
            before, found[user] = found[user].any(), self._delays.scan(left, user, max_cfo)
            again |= found[user].any() and not before
        for user, cfo in zip(roster.users, fit.cfos, strict=True):
            seen = self._towards(left, user) if directed else left
            missed[user] = self._delays.measure(seen, user, cfo, tapered=False)
        most_missed = missed.sum(axis=1).max() * len(model.cell.pilot_blocks)
        again |= most_missed > _MISSED * fit.noise * left.size / len(found)
        # Needless taps cost little where they are few against the pilots.
        if not again and fit.channels.shape[1] <= 2 * _WASTED * model.dimensions:
            return False
        for slot, user in enumerate(roster.users):
            own = self._delays.measure(roster.aperture.plain(fit.alone(slot)), user, fit.cfos[slot])
            if own.any():
                found[user] = np.where(own > 0, own, found[user] * (missed[user] > 0)) + 4 * missed[user]
                modelled = model.profiles[user] > 0
                places = model.delays[modelled] - self._model.delays[0]
                wasted = np.mean(found[user, places] == 0)
                again |= wasted * len(model.pilot_bases[user].gains) > _WASTED * model.dimensions
        return bool(again)
