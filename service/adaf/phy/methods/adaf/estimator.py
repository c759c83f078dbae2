"""The paper's method: angle-domain adaptive filtering, one user at a time."""

import math

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import user_subspace
from adaf.phy.methods.adaf.combining import Branches, branch_link
from adaf.phy.methods.adaf.search import Acquisition
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.verdicts import UNEXPLAINED_SHARE, status_notices, users_notice
from adaf.phy.numerics.arrays import Complex
from adaf.phy.sync.peaks import Peak

# A user with the same pilot leaks through the beams' side lobes, which are 13 dB down, and passes for a faint
# one: at its own CFO, to within a bias and so many standard deviations.
_LEAKAGE, _LEAK_BIAS, _LEAK_DEVIATIONS = 0.05, 0.02, 4
_REDUCED = (
    "have more directions than {} pilots can adapt, so only the strongest were kept; method 'joint' has no "
    "such limit"
)


class Adaf:
    """Maximises G over each user's CFO, Eq. (13), then combines the branches of Eq. (20) by MRC."""

    def __init__(self, model: CellModel) -> None:
        self._model = model
        subspaces = {k: found for k in range(len(model.cell.users)) if (found := user_subspace(model, k))}
        self._acquisition, self._known = Acquisition(model, subspaces), set(subspaces)
        self._sharing = [pair for pair in model.cell.lookalikes if self._known.issuperset(pair)]
        self._paired = {user for pair in self._sharing for user in pair}

    def fit(self, frame: Complex, search: Search) -> Fit:
        block = frame[0]
        peaks = self._find(block, search)
        found = [
            Branches(
                user,
                peak.cfo,
                peak.cfo_std,
                peak.weights[:, : len(self._model.delays)],
                peak.weights.shape[1],
            )
            for user, peak in (peaks.items() if search.detecting else ())
            if peak.status == "ok" and peak.weights is not None
        ]
        users, cell = tuple(_user_fit(peaks.get(user), search) for user in search.users), self._model.cell
        warnings = status_notices(cell, search, users)
        if reduced := [user for user in self._acquisition.reduced if user in peaks]:
            warnings += (
                users_notice(cell, "branches_reduced", reduced, _REDUCED.format(len(cell.bins)), "method"),
            )
        suspect = any(peak.weak or peak.status != "ok" for peak in peaks.values())
        if len(peaks) == len(cell.users):
            suspect |= 1 - sum(peak.energy for peak in peaks.values()) / block.size > UNEXPLAINED_SHARE
        links = (branch_link(self._model, block, found),) if found else ()
        return Fit(users, warnings, suspect, links, directed=True)

    def _find(self, block: Complex, search: Search) -> dict[int, Peak]:
        known = list(self._paired.union(search.users) & self._known)
        found = self._acquisition.find(block, known, search.max_cfo, weights=True, gain=search.gain)
        peaks = dict(zip(known, found, strict=True))
        for pair in self._sharing:
            faint, loud = sorted(pair, key=lambda user: peaks[user].energy)
            weak, strong = peaks[faint], peaks[loud]
            alike = abs(weak.cfo - strong.cfo) < _LEAK_BIAS + _LEAK_DEVIATIONS * weak.cfo_std
            if alike and weak.energy < _LEAKAGE * strong.energy:
                peaks[faint] = weak._replace(status="not_detected")
        return {user: peaks[user] for user in search.users if user in peaks}


def _user_fit(peak: Peak | None, search: Search) -> UserFit:
    if peak is None or peak.status != "ok":
        return UserFit(peak.status if peak else "untrained")
    sinr_db = 10 * math.log10(peak.sinr) if peak.sinr else None
    return UserFit(
        "ok", peak.cfo, peak.cfo_std, sinr_db, peak.weights if search.include_weights else None, peak.delay
    )
