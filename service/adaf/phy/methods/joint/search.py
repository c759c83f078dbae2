"""Runs the joint fit, and where the cell states no taps, finds each user's delays around it."""

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.admission import Admission, Outcome
from adaf.phy.methods.joint.delays import DelaySearch
from adaf.phy.methods.joint.fit import JointFit
from adaf.phy.methods.joint.priors import Beliefs
from adaf.phy.numerics.arrays import Complex, Real

_ROUNDS = 4
# A fit is repeated for taps that hold this share of the noise, or to be rid of this share of the unknowns.
_MISSED, _WASTED = 0.05, 0.03
# The block methods get the taps that hold all but this share of any user.
_FAINT = 1e-3


class JointSearch:
    def __init__(self, model: CellModel) -> None:
        self._model, self.beliefs = model, Beliefs(model)
        self._stated = None if model.cell.num_taps is None else Admission(model, self.beliefs)
        self._delays = DelaySearch(model)

    def run(self, block: Complex, max_cfo: float) -> Outcome:
        """Fit the pilot blocks, stacked as [S, M]."""
        if self._stated is not None:
            return self._stated.run(block, max_cfo)
        users = range(len(self._model.cell.users))
        found = np.stack([self._delays.scan(self._towards(block, user), user, max_cfo) for user in users])
        for _ in range(_ROUNDS):
            model = CellModel(self._model.cell, self._model.dropped, self._delays.profiles(found))
            outcome = Admission(model, self.beliefs).run(block, max_cfo)
            if outcome.fit is None or not self._revise(outcome.fit, block, found, max_cfo):
                break
        heard = model.profiles[list(outcome.fit.roster.users)] if outcome.fit else model.profiles
        used = model.delays[(heard > _FAINT).any(axis=0)]
        outcome.taps = range(used[0], used[-1] + 1)
        return outcome

    def _towards(self, samples: Complex, user: int) -> Complex:
        rows = self.beliefs.rows.get(user)
        return samples if rows is None else samples @ rows.T

    def _revise(self, fit: JointFit, block: Complex, found: Real, max_cfo: float) -> bool:
        """Measure the profiles `found` [K, L] again, in place, and say whether that is worth another fit."""
        roster, again = fit.roster, False
        left, model = roster.aperture.plain(fit.residual), roster.model
        offset = model.delays[0] - self._model.delays[0]
        for user in range(len(found)):
            if user not in roster.users:
                before, found[user] = found[user].any(), self._delays.scan(left, user, max_cfo)
                again |= found[user].any() and not before
                continue
            slot = roster.users.index(user)
            cfo, alone = fit.cfos[slot], roster.aperture.plain(fit.alone(slot))
            own = self._delays.measure(alone, user, cfo)
            missed = self._delays.measure(left, user, cfo, tapered=False)
            if not own.any():
                continue
            modelled = np.zeros(found.shape[1])
            modelled[offset : offset + len(model.delays)] = model.profiles[user]
            found[user] = (
                np.maximum(own, (found[user] > 0) * (own == 0) * (missed > 0) * found[user]) + 4 * missed
            )
            again |= missed.sum() * len(model.cell.pilot_blocks) > _MISSED * fit.noise * left.size / len(
                found
            )
            wasted = np.count_nonzero((modelled > 0) & (found[user] == 0)) / np.count_nonzero(modelled)
            again |= wasted * len(model.pilot_bases[user].gains) > _WASTED * model.dimensions
        return bool(again)
