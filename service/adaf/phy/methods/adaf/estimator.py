"""The paper's method: angle-domain adaptive filtering, one user at a time."""

import math

from adaf.phy.errors import Notice
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import user_subspace
from adaf.phy.methods.adaf.combining import Branches, branch_link
from adaf.phy.methods.adaf.search import Acquisition, Peak
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.verdicts import UNEXPLAINED_SHARE, status_notices
from adaf.phy.numerics.arrays import Complex

_LEAKAGE = 0.05


class Adaf:
    """Maximises G over each user's CFO, then combines its noise-equalised branches by MRC."""

    def __init__(self, model: CellModel) -> None:
        self._model = model
        subspaces = {k: found for k in range(len(model.cell.users)) if (found := user_subspace(model, k))}
        self._acquisition, self._known = Acquisition(model, subspaces), set(subspaces)
        self._twins = [pair for pair in model.cell.lookalikes if self._known.issuperset(pair)]
        self._paired = {user for pair in self._twins for user in pair}

    def fit(self, frame: Complex, search: Search) -> Fit:
        peaks = self._find(frame[0], search)
        fit = self._report(peaks, search)
        found = [
            Branches(user, peak.cfo, peak.cfo_std, peak.weights[:, : len(self._model.delays)])
            for user, peak in peaks.items()
            if search.detecting and peak.status == "ok" and peak.weights is not None
        ]
        if found:
            fit.links.append(branch_link(self._model, frame[0], found))
        return fit

    def _find(self, block: Complex, search: Search) -> dict[int, Peak]:
        known = list(self._paired.union(search.users) & self._known)
        found = self._acquisition.find(block, known, search.max_cfo, weights=True, gain=search.gain)
        peaks = dict(zip(known, found, strict=True))
        for pair in self._twins:
            faint, loud = sorted((peaks[user] for user in pair), key=lambda peak: peak.energy)
            # A user with the same pilot leaks through the beams' side lobes, and passes for a faint one.
            if faint.energy < _LEAKAGE * loud.energy and abs(faint.cfo - loud.cfo) < 0.02 + 4 * faint.cfo_std:
                faint.status = "not_detected"
        return {user: peaks[user] for user in search.users if user in peaks}

    def _report(self, peaks: dict[int, Peak], search: Search) -> Fit:
        users = [_user_fit(peaks.get(user), search.include_weights) for user in search.users]
        warnings = status_notices(self._model.cell, search, users)
        reduced = [
            self._model.cell.users[user].user_id for user in self._acquisition.reduced if user in peaks
        ]
        if reduced:
            warnings.append(
                Notice(
                    "branches_reduced",
                    f"users {reduced} have more directions than {len(self._model.cell.bins)} pilots "
                    "can adapt, so only the strongest were kept; method 'joint' has no such limit",
                )
            )
        suspect = any(peak.weak or peak.status != "ok" for peak in peaks.values())
        cell = self._model.cell
        if len(peaks) == len(cell.users):
            explained = sum(peak.energy for peak in peaks.values()) / (
                cell.num_subcarriers * len(self._model.antennas)
            )
            suspect |= 1 - explained > UNEXPLAINED_SHARE
        return Fit(users, warnings, suspect, directed=True)


def _user_fit(peak: Peak | None, include_weights: bool) -> UserFit:
    if peak is None:
        return UserFit("untrained")
    if peak.status != "ok":
        return UserFit(peak.status)
    sinr_db = 10 * math.log10(peak.sinr) if peak.sinr else None
    return UserFit(
        "ok", peak.cfo, peak.cfo_std, sinr_db, peak.weights if include_weights else None, peak.delay
    )
