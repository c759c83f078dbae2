"""Runs the joint fit at given delays: who is there, which priors to use, and when to stop."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.search import DETECTED, DETECTED_IN_NOISE, Acquisition, Peak
from adaf.phy.methods.joint import refinement as kernels
from adaf.phy.methods.joint.adaptation import adapt, needs_adapting
from adaf.phy.methods.joint.blind import BlindSearch
from adaf.phy.methods.joint.fit import JointFit, Roster
from adaf.phy.methods.joint.priors import Beliefs, Prior
from adaf.phy.methods.joint.scanning import PRESENT, PilotScan
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.interference import Interference

# Users to bring into the fit: where each was found, and its prior.
Arrivals = dict[int, tuple[Peak, Prior]]

_PASSES = 6
_INSIGNIFICANT = 3.0
_ANOTHER_PEAK = 0.3  # In widths of the main lobe.
_ROUGH = 2.0  # ADAF's tolerance. The fit moves each CFO anyway.
# Where the taps fill less than this share of the pilots' places, the pilots alone tell the users apart.
_ROOMY = 0.3


@dataclass(eq=False)
class Outcome:
    """The fit (None if nobody was found), and each fitted user's peak, which carries its status.

    `foreign` is the power of signal that belongs to no user, over the noise's, and `foreign_share` over
    all the power. `taps` are the delays
    that were found, if the cell states none.
    """

    fit: JointFit | None = None
    peaks: dict[int, Peak] = field(default_factory=dict)
    learned: bool = False
    foreign: float = 0.0
    foreign_share: float = 0.0
    taps: range | None = None


class Admission:
    """Pilots that fit their cell cost one acquisition and one fit. All else waits for evidence of need."""

    def __init__(self, model: CellModel, beliefs: Beliefs) -> None:
        self._model, self._beliefs = model, beliefs
        self._aperture, self.stated = beliefs.aperture, beliefs.stated
        self._everyone = Roster(model, self._aperture, tuple(self.stated), tuple(self.stated.values()))
        self._roomy = sum(len(basis.gains) for basis in model.pilot_bases) <= _ROOMY * model.dimensions

    def run(self, block: Complex, max_cfo: float) -> Outcome:
        outcome, dropped = Outcome(), set[int]()
        arrivals = self._look(block, list(range(len(self._model.cell.users))), max_cfo, everywhere=False)
        if not arrivals:
            arrivals = self._look(block, list(self.stated), max_cfo, everywhere=True)
        for _ in range(_PASSES if arrivals else 0):
            fit = outcome.fit = self._regroup(block, outcome, arrivals)
            fit.refine()
            arrivals = self._latecomers(fit, dropped, max_cfo) or self._second_look(fit, outcome, max_cfo)
            if arrivals := arrivals or self._hidden(block, outcome, dropped, max_cfo):
                continue
            if self._unstated(fit) or (self._adaptable(fit) and needs_adapting(fit)):
                outcome.learned = True
                outcome.foreign, outcome.foreign_share = adapt(
                    fit, np.array([outcome.peaks[user].cfo for user in fit.roster.users])
                )
                arrivals = self._latecomers(fit, dropped, max_cfo) or self._second_look(fit, outcome, max_cfo)
            faint = fit.table[:, kernels.SIGNIFICANCE] < _INSIGNIFICANT
            faint |= [outcome.peaks[user].status == "not_detected" for user in fit.roster.users]
            for slot in np.flatnonzero(faint):
                dropped.add(fit.roster.users[slot])
                outcome.peaks.pop(fit.roster.users[slot])
                arrivals.pop(fit.roster.users[slot], None)
            if not outcome.peaks:
                return Outcome()
            if not arrivals and not faint.any():
                return outcome
        if outcome.fit:
            outcome.fit.settled = False
        return outcome

    @cached_property
    def _acquisition(self) -> Acquisition:
        return Acquisition(self._model, self._beliefs.subspaces)

    @cached_property
    def _blind(self) -> BlindSearch:
        return BlindSearch(self._model, self._aperture)

    @cached_property
    def _scans(self) -> tuple[PilotScan, PilotScan]:
        """Scans where the cell says, and all around."""
        return PilotScan(self._model, self._beliefs.rows), PilotScan(self._model, {})

    def _unstated(self, fit: JointFit) -> bool:
        roster = fit.roster
        needless = self._beliefs.anywhere if self._roomy else None
        pairs = zip(roster.users, roster.priors, strict=True)
        return any(prior is not self.stated.get(k) and prior is not needless for k, prior in pairs)

    def _adaptable(self, fit: JointFit) -> bool:
        """Roomy pilots need no directions, and the detector nulls whatever interferes with several blocks."""
        return (
            self._model.lone_block or not self._roomy or not self.stated.keys().isdisjoint(fit.roster.users)
        )

    def _look(
        self,
        block: Complex,
        users: list[int],
        max_cfo: float,
        *,
        everywhere: bool,
        threshold: float = DETECTED,
    ) -> Arrivals:
        """Search where the cell says; then all around, for users it says nothing of, or for all left."""
        known = [user for user in users if user in self.stated]
        if self._model.lone_block and known:
            found = self._acquisition.find(
                block, known, max_cfo, weights=False, tolerance=_ROUGH, threshold=threshold
            )
            peaks = {k: peak for k, peak in zip(known, found, strict=True) if peak.status != "not_detected"}
        else:
            peaks = self._scans[0].find(block, known, max_cfo)
        arrivals = {k: (peak, self.stated[k]) for k, peak in peaks.items()}
        lost = [
            k
            for k in users
            if k not in peaks and k not in self._beliefs.sharing and (everywhere or k not in known)
        ]
        if lost and self._model.lone_block and not self._roomy:
            return arrivals | self._blind.find(block, lost, max_cfo)
        return arrivals | {
            k: (peak, self._beliefs.anywhere) for k, peak in self._scans[1].find(block, lost, max_cfo).items()
        }

    def _scanned(self, user: int) -> bool:
        """Say whether the user is found by the scan of all its pilots, and not by ADAF on one block."""
        return not self._model.lone_block or (self._roomy and user not in self.stated)

    def _absent(self, fit: JointFit, dropped: set[int]) -> list[int]:
        return [
            k for k in range(len(self._model.cell.users)) if k not in fit.roster.users and k not in dropped
        ]

    def _hidden(self, block: Complex, outcome: Outcome, dropped: set[int], max_cfo: float) -> Arrivals:
        """Return the missing users if the block makes sense only with them.

        Among nearly collinear users, the others' fits can take up so much of one that no search finds it.
        """
        fit = outcome.fit
        absent = [user for user in self._absent(fit, dropped) if user in self.stated] if fit else []
        if not (fit and absent and self._model.lone_block and fit.coloured()):
            return {}
        guesses = self._look(fit.residual, absent, max_cfo, everywhere=False, threshold=-np.inf)
        trial = self._regroup(block, replace(outcome, peaks=dict(outcome.peaks)), guesses)
        trial.refine()
        if trial.noise > 0.1 * fit.noise:
            return {}
        cfos = dict(zip(trial.roster.users, trial.cfos.tolist(), strict=True))
        return {
            k: (replace(peak, status="ok", cfo=cfos[k], weak=True), prior)
            for k, (peak, prior) in guesses.items()
        }

    def _latecomers(self, fit: JointFit, dropped: set[int], max_cfo: float) -> Arrivals:
        """Look for the missing users again, now that the others are out of the way."""
        if not (absent := self._absent(fit, dropped)):
            return {}
        left = fit.roster.aperture.plain(fit.residual)
        busy = fit.coloured() or Interference.of(left).over_noise > 0
        return self._look(
            left, absent, max_cfo, everywhere=busy, threshold=DETECTED if busy else DETECTED_IN_NOISE
        )

    def _second_look(self, fit: JointFit, outcome: Outcome, max_cfo: float) -> Arrivals:
        """Search again for users whose peak was doubtful, and return those that belong at another CFO."""
        moved = {}
        for slot, user in enumerate(fit.roster.users):
            if self._scanned(user):
                alone = fit.roster.aperture.plain(fit.alone(slot))
                outcome.peaks[user] = peak = self._scans[user not in self._beliefs.sharing].check(
                    alone, user, max_cfo
                )
                if peak.score < PRESENT:
                    peak.status = "not_detected"
                elif (
                    abs(peak.cfo - fit.cfos[slot]) * fit.roster.spans[slot] > _ANOTHER_PEAK
                    and abs(fit.cfos[slot]) < max_cfo + 1
                ):
                    moved[user] = peak, fit.roster.priors[slot]
            elif outcome.peaks[user].weak or outcome.peaks[user].status != "ok":
                for peak, _ in self._look(fit.alone(slot), [user], max_cfo, everywhere=False).values():
                    if peak.score > outcome.peaks[user].score:
                        outcome.peaks[user] = peak
                        if abs(peak.cfo - fit.cfos[slot]) > _ANOTHER_PEAK:
                            moved[user] = peak, fit.roster.priors[slot]
        return moved

    def _regroup(self, block: Complex, outcome: Outcome, arrivals: Arrivals) -> JointFit:
        """Start a fit of the arrivals and of the users who stay, keeping what was learned of them."""
        members = {user: (prior, peak.cfo, peak.energy) for user, (peak, prior) in arrivals.items()}
        if old := outcome.fit:
            for user, prior, row in zip(old.roster.users, old.roster.priors, old.table, strict=True):
                if user in outcome.peaks and user not in members:
                    members[user] = (prior, row[kernels.CFO], row[kernels.POWER])
        outcome.peaks |= {user: peak for user, (peak, _) in arrivals.items()}
        users = tuple(sorted(members))
        priors, cfos, energies = zip(*(members[user] for user in users), strict=True)
        # A new fit starts unwhitened, because the interferer may be the user who has just been found.
        if old and old.roster.aperture is not self._aperture:
            aperture = replace(old.roster.aperture, whitener=None)
            priors = tuple(aperture.prior(prior.spectrum, prior.trained) for prior in priors)
            return JointFit(block, Roster(self._model, aperture, users, priors), cfos, energies)
        roster = (
            self._everyone
            if (users, priors) == (self._everyone.users, self._everyone.priors)
            else Roster(self._model, self._aperture, users, priors)
        )
        return JointFit(block, roster, cfos, energies)
