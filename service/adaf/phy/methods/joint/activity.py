"""Runs the joint fit at given delays: who is there, which priors to use, and when to stop."""

from dataclasses import dataclass, field, replace

import numpy as np

from adaf.phy.estimation.adaptation import STALLED, adapt, needs_adapting
from adaf.phy.estimation.joint_fit import JointFit, PilotSet
from adaf.phy.estimation.phase_noise import pulls_within
from adaf.phy.estimation.prior_set import PriorSet
from adaf.phy.estimation.priors import Prior
from adaf.phy.methods.adaf.search import DETECTED, DETECTED_IN_NOISE
from adaf.phy.methods.joint.finding import Arrivals, Finder
from adaf.phy.methods.joint.precedent import Precedent
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.numerics.interference import Interference
from adaf.phy.sync.peaks import Peak
from adaf.phy.sync.scanning import PRESENT

_PASSES = 6
_INSIGNIFICANT, _PULLED = 3.0, 4.0  # In standard deviations.
_ANOTHER_PEAK = 0.3  # In widths of the main lobe.
_MAKES_SENSE = 0.1  # Users that no search finds are believed if they leave this share of the residual.


@dataclass(eq=False)
class Outcome:
    """The fit (None if nobody was found), and each fitted user's peak, which carries its status.

    Attributes:
        learned: Some prior came from the samples, and not from the cell.
        adapted: The priors were then fitted to this block, to an effect that the data will not undo.
        foreign: The power of signal that belongs to no user, over the noise's.
        foreign_share: The same, over all the power.
        profiles: The users' delay profiles [K, L], if they were measured.
        taps: The delays that were found, if the cell states none.
    """

    fit: JointFit | None = None
    peaks: dict[int, Peak] = field(default_factory=dict)
    learned: bool = False
    adapted: bool = False
    foreign: float = 0.0
    foreign_share: float = 0.0
    profiles: Real | None = None
    taps: range | None = None


@dataclass(eq=False)
class ActivityDetection:
    """One run on the pilot `block`. Pilots that fit their cell cost one search and one fit.

    All else waits for evidence of need. Where data will `refit` the channels, a prior has only to hold its
    user, and is not narrowed to it. With an `earlier` frame, its users start from where they were.
    """

    finder: Finder
    block: Complex
    max_cfo: float
    refit: bool = False
    earlier: Precedent | None = None
    outcome: Outcome = field(default_factory=Outcome)
    dropped: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._model, self._beliefs = self.finder.model, self.finder.beliefs
        self._recalled = self.earlier.priors if self.earlier else None
        self._aperture = (self._recalled or self._beliefs).aperture

    def run(self) -> Outcome:
        outcome, arrivals = self.outcome, self._first_look()
        for _ in range(_PASSES if arrivals else 0):
            fit = outcome.fit = self._regroup(outcome, arrivals)
            fit.refine()
            if (
                arrivals := self._latecomers(fit)
                or self._second_look(fit)
                or self._hidden(fit)
                or self._next_turn(fit)
            ):
                continue
            pairs = zip(fit.users, fit.priors.each, strict=True)
            unstated = [prior for user, prior in pairs if not self._as_stated(user, prior)]
            outcome.learned |= bool(unstated)
            if not all(map(self._serves, unstated)) or (self._adaptable(fit) and needs_adapting(fit)):
                outcome.learned, before = True, fit.noise
                starts = np.array([outcome.peaks[user].cfo for user in fit.users])
                outcome.foreign, outcome.foreign_share = adapt(fit, starts)
                outcome.adapted |= not self.refit or fit.noise < (1 - STALLED) * before
                arrivals = self._latecomers(fit) or self._second_look(fit)
            evidence = zip(fit.users, fit.known.significance.tolist(), strict=True)
            faint = [
                k for k, z in evidence if z < _INSIGNIFICANT or outcome.peaks[k].status == "not_detected"
            ]
            for user in faint:
                self.dropped.add(user)
                outcome.peaks.pop(user)
                arrivals.pop(user, None)
            if not outcome.peaks:
                return Outcome()
            if not arrivals and not faint:
                return outcome
        if outcome.fit:
            outcome.fit.settled = False
        return outcome

    def _look(
        self, samples: Complex, users: list[int], *, everywhere: bool = False, threshold: float = DETECTED
    ) -> Arrivals:
        return self.finder.look(
            samples, users, self.max_cfo, self._aperture, everywhere=everywhere, threshold=threshold
        )

    def _first_look(self) -> Arrivals:
        if self.earlier is None:
            found = self._look(self.block, list(self.finder.everyone.users))
            return found or self._look(self.block, list(self._beliefs.stated), everywhere=True)
        # An earlier peak is only a start. It counts as no evidence, so the second look must bear it out.
        peaks, beliefs = self.earlier.peaks, self._beliefs
        found = self._look(self.block, [user for user in peaks if not self.finder.scanned(user)])
        priors = (
            self._recalled.each
            if self._recalled
            else [beliefs.stated.get(k) or beliefs.anywhere for k in peaks]
        )
        return {
            user: (found[user][0] if user in found else replace(peak, score=-np.inf, weak=True), prior)
            for (user, peak), prior in zip(peaks.items(), priors, strict=True)
        }

    def _as_stated(self, user: int, prior: Prior) -> bool:
        beliefs = self._beliefs
        return prior is beliefs.stated.get(user) or (self.finder.roomy and prior is beliefs.anywhere)

    def _serves(self, prior: Prior) -> bool:
        """Say whether a prior from the samples may stand until the residual speaks against it."""
        return (self.refit and prior.measured) or (
            self._recalled is not None and prior in self._recalled.each
        )

    def _adaptable(self, fit: JointFit) -> bool:
        """Roomy pilots need no directions, and the detector nulls whatever interferes with several blocks."""
        stated = not self._beliefs.stated.keys().isdisjoint(fit.users)
        return self._model.lone_block or not self.finder.roomy or stated

    def _absent(self, fit: JointFit) -> list[int]:
        return [k for k in self.finder.everyone.users if k not in fit.users and k not in self.dropped]

    def _hidden(self, fit: JointFit) -> Arrivals:
        """Return the missing users if the block makes sense only with them.

        Among nearly collinear users, the others' fits can take up so much of one that no search finds it.
        """
        absent = [user for user in self._absent(fit) if user in self._beliefs.stated]
        if not (absent and self._model.lone_block and fit.coloured()):
            return {}
        guesses = self._look(fit.residual, absent, threshold=-np.inf)
        trial = self._trial(guesses)
        if trial.noise > _MAKES_SENSE * fit.noise:
            return {}
        cfos = dict(zip(trial.users, trial.cfos.tolist(), strict=True))
        return {
            k: (replace(peak, status="ok", cfo=cfos[k], weak=True), prior)
            for k, (peak, prior) in guesses.items()
        }

    def _next_turn(self, fit: JointFit) -> Arrivals:
        """Return the user who pulls hardest away from its turn, at the next, if all then fit better.

        A neighbour whose pilots leak into its own takes up the misfit, and so holds it on a wrong turn.
        """
        if self._model.lone_block:
            return {}
        pulls, spans = pulls_within(fit), fit.pilots.spans
        strengths = np.abs(pulls) / (fit.cfo_stds() * spans)
        if strengths[slot := int(strengths.argmax())] < _PULLED:
            return {}
        user, side = fit.users[slot], np.sign(pulls[slot])
        low, high = sorted([fit.cfos[slot] + side * _ANOTHER_PEAK / spans[slot], side * np.inf])
        peak = self.finder.check(fit.aperture.plain(fit.alone(slot)), user, self.max_cfo, (low, high))
        moved = {user: (peak, fit.priors.each[slot])}
        better = peak.status == "ok" and low < peak.cfo < high and self._trial(moved).noise < fit.noise
        return moved if better else {}

    def _trial(self, arrivals: Arrivals) -> JointFit:
        trial = self._regroup(replace(self.outcome, peaks=dict(self.outcome.peaks)), arrivals)
        trial.refine()
        return trial

    def _latecomers(self, fit: JointFit) -> Arrivals:
        """Look for the missing users again, now that the others are out of the way."""
        if not (absent := self._absent(fit)):
            return {}
        left = fit.aperture.plain(fit.residual)
        busy = fit.coloured() or Interference.of(left).over_noise > 0
        return self._look(left, absent, everywhere=busy, threshold=DETECTED if busy else DETECTED_IN_NOISE)

    def _second_look(self, fit: JointFit) -> Arrivals:
        """Search again for users whose peak was doubtful, and return those that belong at another CFO."""
        moved, peaks = {}, self.outcome.peaks
        for slot, user in enumerate(fit.users):
            if self.finder.scanned(user):
                peaks[user] = peak = self.finder.check(
                    fit.aperture.plain(fit.alone(slot)), user, self.max_cfo
                )
                if peak.score < PRESENT:
                    peak.status = "not_detected"
                elif (
                    abs(peak.cfo - fit.cfos[slot]) * fit.pilots.spans[slot] > _ANOTHER_PEAK
                    and abs(fit.cfos[slot]) < self.max_cfo + 1
                ):
                    moved[user] = peak, fit.priors.each[slot]
            elif peaks[user].weak or peaks[user].status != "ok":
                unseen = peaks[user].score == -np.inf
                for peak, _ in self._look(fit.alone(slot), [user], everywhere=unseen).values():
                    if peak.score > peaks[user].score:
                        peaks[user] = peak
                        if abs(peak.cfo - fit.cfos[slot]) > _ANOTHER_PEAK:
                            moved[user] = peak, fit.priors.each[slot]
        return moved

    def _regroup(self, outcome: Outcome, arrivals: Arrivals) -> JointFit:
        """Start a fit of the arrivals and of the users who stay, keeping what was learned of them."""
        members = {user: (prior, peak.cfo, peak.energy) for user, (peak, prior) in arrivals.items()}
        if old := outcome.fit:
            for slot, user in enumerate(old.users):
                if user in outcome.peaks and user not in members:
                    members[user] = (old.priors.each[slot], old.cfos[slot], old.known.energies[slot])
        outcome.peaks |= {user: peak for user, (peak, _) in arrivals.items()}
        users, everyone = tuple(sorted(members)), self.finder.everyone
        priors, cfos, energies = zip(*(members[user] for user in users), strict=True)
        if old and old.aperture is not self._aperture:
            # A new fit starts unwhitened, because the interferer may be the user who has just been found.
            aperture = replace(old.aperture, whitener=None)
            together = PriorSet(aperture, tuple(Prior(aperture, p.spectrum, p.trained) for p in priors))
        elif self._recalled and priors == self._recalled.each:
            together = self._recalled
        else:
            together = self._beliefs.together(self._aperture, priors)
        pilots = everyone if users == everyone.users else PilotSet(self._model, users)
        return JointFit(self.block, pilots, together, cfos, energies)
