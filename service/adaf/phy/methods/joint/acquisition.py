"""Fits the pilots at given delays: one pass, and then only the steps that its residual calls for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from adaf.phy.estimation.adaptation import adapted, coloured, needs_adapting
from adaf.phy.estimation.effort import Effort
from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.estimation.phase_noise import pulls_within
from adaf.phy.estimation.pilot_set import PilotSet
from adaf.phy.estimation.priors import Prior
from adaf.phy.methods.adaf.search import DETECTED, DETECTED_IN_NOISE
from adaf.phy.methods.joint.activity import ActivityDetector, Arrival, Arrivals
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.interference import Interference
from adaf.phy.results import Stage
from adaf.phy.sync.peaks import Peak
from adaf.phy.sync.scanning import CERTAIN, PRESENT

_MOST_STEPS = 8
_INSIGNIFICANT, _PULLED = 3.0, 4.0  # In standard deviations.
_ANOTHER_PEAK = 0.3  # In widths of the main lobe.
_MAKES_SENSE = 0.1  # Users that no search finds are believed if they leave this share of the residual.


@dataclass(frozen=True, eq=False)
class Task:
    """The pilot `block` [S, M]. Where data will `refit` the channels, a prior has only to hold its user.

    Priors are left as they are unless `adapting`.
    """

    detector: ActivityDetector
    block: Complex
    max_cfo: float
    refit: bool
    effort: Effort
    adapting: bool = True


@dataclass(frozen=True, eq=False)
class Acquired:
    """A `fit`, and each of its users' `peaks`, which carry their statuses.

    Attributes:
        dropped: Users who were fitted and proved absent. They are not sought again.
        adapted: The priors have been fitted to this block and these users.
        foreign: The signal that was then seen to belong to no user.
        cut_short: More steps were called for than the task allows.
    """

    fit: JointFit
    peaks: Mapping[int, Peak]
    stage: Stage = "one_pass"
    dropped: frozenset[int] = field(default_factory=frozenset)
    adapted: bool = False
    foreign: Interference | None = None
    cut_short: bool = False

    @property
    def settled(self) -> bool:
        return self.fit.settled and not self.cut_short


def acquire(task: Task, starts: Arrivals | None = None) -> Acquired | None:
    """Fit the users from their `starts`, or from a search. Return None if nobody is there."""
    find, users = task.detector.find, task.detector.everyone.users
    starts = starts or find(task.block, users, task.max_cfo)
    stage: Stage = "one_pass" if starts else "acquisition"
    starts = starts or find(task.block, list(task.detector.directions.stated), task.max_cfo, everywhere=True)
    if not starts:
        return None
    found = Acquired(_fitted(task, starts), {user: peak for user, (peak, _) in starts.items()}, stage)
    for _ in range(_MOST_STEPS):
        found, moved = _rescanned(task, found)
        later = _joined(task, found, _latecomers(task, found) or moved)
        for step in () if task.effort.spent else _REFINEMENTS:
            later = later or step(task, found)
        if later is None:
            if not (absent := _absent(found)):
                return replace(found, cut_short=not _may_adapt(task) and _priors_fail(task, found))
            if not (peaks := {k: peak for k, peak in found.peaks.items() if k not in absent}):
                return None
            rest = replace(found, peaks=peaks, dropped=found.dropped | absent, adapted=False)
            later = replace(rest, fit=_fitted(task, _members(rest)))
        found = replace(later, stage="acquisition")
    peaks = {k: peak for k, peak in found.peaks.items() if k not in _absent(found)}
    return replace(found, peaks=peaks, cut_short=True) if peaks else None


def learned(detector: ActivityDetector, fit: JointFit) -> list[Prior]:
    """Return the priors that came from the samples. Roomy pilots need none."""
    directions = detector.directions
    return [
        prior
        for user, prior in zip(fit.users, fit.priors.each, strict=True)
        if prior is not directions.stated.get(user) and not (detector.roomy and prior is directions.anywhere)
    ]


def _fitted(task: Task, members: Arrivals) -> JointFit:
    users, everyone = tuple(sorted(members)), task.detector.everyone
    # A new fit starts unwhitened, because the interferer may be the user who has just been found.
    aperture = next(iter(members.values())).prior.aperture
    aperture = aperture if aperture.whitener is None else replace(aperture, whitener=None)
    priors = tuple(members[user].prior.through(aperture) for user in users)
    return JointFit.of(
        task.block,
        everyone if users == everyone.users else PilotSet(everyone.model, users),
        task.detector.directions.together(aperture, priors),
        task.effort,
        np.array([members[user].peak.cfo for user in users]),
        np.array([members[user].peak.energy for user in users]),
        hasty=task.refit,
    )


def _members(found: Acquired) -> Arrivals:
    """Return the users as the fit has left them."""
    fit = found.fit
    rows = zip(fit.users, fit.priors.each, fit.cfos.tolist(), fit.known.energies.tolist(), strict=True)
    return {
        user: Arrival(found.peaks[user]._replace(cfo=cfo, energy=energy), prior)
        for user, prior, cfo, energy in rows
        if user in found.peaks
    }


def _joined(task: Task, found: Acquired, arrivals: Arrivals) -> Acquired | None:
    """Fit again with some `arrivals`, if there are any."""
    if not arrivals:
        return None
    peaks = {**found.peaks, **{user: peak for user, (peak, _) in arrivals.items()}}
    return replace(found, fit=_fitted(task, _members(found) | arrivals), peaks=peaks, adapted=False)


def _missing(task: Task, found: Acquired) -> list[int]:
    return [k for k in task.detector.everyone.users if k not in found.peaks and k not in found.dropped]


def _absent(found: Acquired) -> set[int]:
    evidence = zip(found.fit.users, found.fit.known.significance.tolist(), strict=True)
    return {k for k, z in evidence if z < _INSIGNIFICANT or found.peaks[k].status == "not_detected"}


def _rescanned(task: Task, found: Acquired) -> tuple[Acquired, Arrivals]:
    """Search for doubtful users with the others taken out. Also return those that belong at another CFO."""
    fit, detector, peaks, moved = found.fit, task.detector, dict(found.peaks), {}
    for index, user in enumerate(fit.users):
        peak = first = peaks[user]
        if found.adapted and first.score > CERTAIN and first.status == "ok" and not first.weak:
            continue
        if detector.scanned(user):
            peak = detector.check(fit.alone(index), user, task.max_cfo)
            peak = peak if peak.score >= PRESENT else peak._replace(status="not_detected")
        elif first.weak or first.status != "ok":
            again = detector.find(fit.alone(index), [user], task.max_cfo).get(user)
            peak = again.peak if again and again.peak.score > first.score else first
        if peak is not first:
            peaks[user], cfo = peak, fit.cfos[index]
            elsewhere = abs(peak.cfo - cfo) * fit.pilots.spans[index] > _ANOTHER_PEAK
            if elsewhere and peak.status != "not_detected" and abs(cfo) < task.max_cfo + 1:
                moved[user] = Arrival(peak, fit.priors.each[index])
    return replace(found, peaks=peaks), moved


def _latecomers(task: Task, found: Acquired) -> Arrivals:
    """Look for the missing users again, now that the others are out of the way."""
    if not (missing := _missing(task, found)):
        return {}
    left = found.fit.aperture.plain(found.fit.residual)
    busy = coloured(found.fit) or Interference.of(left).over_noise > 0
    threshold = DETECTED if busy else DETECTED_IN_NOISE
    return task.detector.find(left, missing, task.max_cfo, everywhere=busy, threshold=threshold)


def _with_hidden_users(task: Task, found: Acquired) -> Acquired | None:
    """Admit the missing users if the block makes sense only with them.

    Among nearly collinear users, the others' fits can take up so much of one that no search finds it.
    """
    fit, missing = found.fit, [k for k in _missing(task, found) if k in task.detector.directions.stated]
    if not (missing and fit.model.lone_block and task.detector.everyone.record.crowded and coloured(fit)):
        return None
    guesses = task.detector.find(fit.residual, missing, task.max_cfo, threshold=-np.inf)
    guesses = {
        k: Arrival(peak._replace(status="ok", weak=True), prior) for k, (peak, prior) in guesses.items()
    }
    trial = _joined(task, found, guesses)
    return trial if trial and trial.fit.noise < _MAKES_SENSE * fit.noise else None


def _on_next_turn(task: Task, found: Acquired) -> Acquired | None:
    """Move the user who pulls hardest away from its turn to the next, if all then fit better.

    A neighbour whose pilots leak into its own takes up the misfit, and so holds it on a wrong turn.
    """
    if (fit := found.fit).model.lone_block:
        return None
    pulls, spans = pulls_within(fit), fit.pilots.spans
    strengths = np.abs(pulls) / (fit.cfo_stds() * spans)
    if strengths[index := int(strengths.argmax())] < _PULLED:
        return None
    user, side = fit.users[index], np.sign(pulls[index])
    low, high = sorted([fit.cfos[index] + side * _ANOTHER_PEAK / spans[index], side * np.inf])
    peak = task.detector.check(fit.alone(index), user, task.max_cfo, (low, high))
    if peak.status != "ok" or not low < peak.cfo < high:
        return None
    trial = _joined(task, found, {user: Arrival(peak, fit.priors.each[index])})
    return trial if trial and trial.fit.noise < fit.noise else None


def _may_adapt(task: Task) -> bool:
    return task.adapting and not task.effort.spent


def _priors_fail(task: Task, found: Acquired) -> bool:
    """Say whether the priors are guesses, or the residual speaks against them."""
    fit, detector = found.fit, task.detector
    guessed = not all(task.refit and prior.measured for prior in learned(detector, fit))
    # Roomy pilots need no directions, and the equaliser nulls whatever interferes with several blocks.
    matters = (
        fit.model.lone_block or not detector.roomy or bool(detector.directions.stated.keys() & fit.users)
    )
    return not found.adapted and (guessed or (matters and needs_adapting(fit)))


def _with_priors_adapted(task: Task, found: Acquired) -> Acquired | None:
    if not ((found.fit.hasty or _may_adapt(task)) and _priors_fail(task, found)):
        return None
    if found.fit.hasty:
        # The residual may only be its own.
        return replace(found, fit=found.fit.refined())
    fit, foreign = adapted(found.fit, np.array([found.peaks[user].cfo for user in found.fit.users]))
    return replace(found, fit=fit, adapted=True, foreign=foreign)


# What may improve a fit of the right users at the right peaks, in the order that it is tried.
_REFINEMENTS = _with_hidden_users, _on_next_turn, _with_priors_adapted
