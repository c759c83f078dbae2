"""Tries the cures in turn, the cheapest and likeliest first, and says what came of them."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adaf.nr.diagnosis import coding, dmrs, energy, frequency, radio, timing
from adaf.nr.diagnosis.records import Cure, Heard, Outcome, Reading, Receive
from adaf.nr.diagnosis.scene import AFTER_SEARCH, Scene
from adaf.nr.diagnosis.verdicts import GARBLED_DB, is_noisy, unexplained
from adaf.nr.grant import Grant
from adaf.nr.results import PuschUser
from adaf.phy.errors import InputError, Notice
from adaf.phy.intake.faults import distortions
from adaf.phy.monitor.budget import Budget, BudgetSpentError

Suspect = Callable[[Scene, Grant], Iterator[Cure]]

_WORK, _LEAST_TRIALS = 1 << 28, 8  # About two seconds, or so many decodings if those take longer.
_TRIAL_CALL, _TRIAL_VALUE = 1 << 21, 20  # The work that a decoding is counted as: once, and for each sample.
_REMEMBERED = 4  # Trials, since users often suggest the same one.
_THOROUGH_STARTS = 2  # Of those that the prefixes show. At the others only the quick searches run.
_FEWEST_PILOT_PRBS = 4  # Over all DM-RS symbols. Fewer fit some cure by chance, so only a CRC counts.
_MOST_CAUSES = 3  # One upon another.

_QUICK: tuple[Suspect, ...] = (dmrs.sequences, dmrs.positions, radio.inversion, frequency.offsets)
_SUSPECTS: tuple[Suspect, ...] = (
    *_QUICK,
    timing.prefixes,
    frequency.phase_terms,
    timing.losses,
    timing.arrivals,
    dmrs.ports,
    coding.codes,
    radio.clipping,
    radio.imbalance,
    radio.sample_rates,
    dmrs.identities,
)
# These show in all the samples, so each is looked for once, and not for each user.
_COMMON = {timing.prefixes, radio.clipping, radio.imbalance, radio.sample_rates}
_OF_NOISE = (radio.clipping, coding.codes)  # Clipping passes for noise, and a lower MCS may have borne it.
_OF_CONTRADICTIONS = (timing.prefixes, frequency.phase_terms)


class Finding(NamedTuple):
    """A `notice` on one user, and its result if that is `cured`, at a start so many samples `later`."""

    user_id: str
    notice: Notice
    cured: PuschUser | None = None
    later: int = 0
    mends: bool = False

    @property
    def certain(self) -> bool:
        return Heard(self.cured).passed if self.cured else self.notice.code == "real_samples"


@dataclass(eq=False)
class Inquiry:
    """The findings so far. They stand when the budget ends."""

    receive: Receive
    budget: Budget
    trial_work: int
    findings: list[Finding] = field(default_factory=list)
    recent: deque[tuple[Reading, Outcome]] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))

    @classmethod
    def of(cls, reading: Reading, receive: Receive) -> "Inquiry":
        work = _TRIAL_CALL + _TRIAL_VALUE * reading.carrier.num_samples * reading.stream.shape[1]
        return cls(receive, Budget(max(_WORK, _LEAST_TRIALS * work)), work)

    def attempt(self, reading: Reading) -> Outcome | None:
        for tried, outcome in self.recent:
            if (
                tried.stream is reading.stream
                and [*vars(tried).values()][1:] == [*vars(reading).values()][1:]
            ):
                return outcome
        self.budget.spend(self.trial_work)
        try:
            self.recent.append((reading, self.receive(reading)))
        except InputError:  # The cure has made grants that conflict, or has left no samples.
            return None
        return self.recent[-1][1]

    def examine(self, scene: Scene, grants: Sequence[Grant], suspects: Sequence[Suspect], depth: int) -> None:
        """Add findings for these users. If no cure settles a user, the one that helps most is followed up."""
        pending = {grant.user_id: grant for grant in grants}
        partial: dict[str, tuple[float, Cure, Outcome]] = {}
        with suppress(BudgetSpentError):
            for cure in _cures(scene, pending, suspects):
                outcome = self.attempt(cure.reading) or {}
                for name in [name for name in pending if name in outcome]:
                    merit = _merit(scene, pending[name], cure, outcome[name])
                    if merit is None or not (finding := _finding(scene, cure, outcome[name])):
                        continue
                    if outcome[name].settled:
                        self.findings.append(finding)
                        del pending[name]
                    elif merit > partial.get(name, (-np.inf,))[0]:
                        partial[name] = merit, cure, outcome
        followed: dict[int, list[str]] = {}
        for name in pending.keys() & partial.keys():
            followed.setdefault(id(partial[name][1]), []).append(name)
        for names in followed.values():
            _, cure, outcome = partial[names[0]]
            self.findings += filter(None, (_finding(scene, cure, outcome[name]) for name in names))
            code = self.findings[-1].notice.code
            names = [name for name in names if not outcome[name].passed or code != frequency.WRONG_FREQUENCY]
            # What lost or clipped samples held is gone, so the failure that remains is theirs too.
            if depth < _MOST_CAUSES and code not in ("samples_lost", "clipping", "slot_cut_off"):
                cured = Scene(cure.reading, outcome, self.budget)
                self.follow(cured, [each for each in cure.reading.grants if each.user_id in names], depth + 1)
        for name, grant in pending.items():
            if name not in partial and (scene.outcome[name].found or energy.is_sending(scene, grant)):
                self.findings.append(Finding(name, unexplained(scene, grant)))

    def follow(self, scene: Scene, grants: Sequence[Grant], depth: int = 1, *, quick: bool = False) -> None:
        """Examine those of the users who sent something. Where noise explains their SINR, little is tried."""
        noisy, others = [], []
        with suppress(BudgetSpentError):
            for grant in grants:
                heard = scene.outcome[grant.user_id]
                if heard.found and not heard.passed and is_noisy(scene, grant):
                    noisy.append(grant)
                elif heard.found or not energy.is_silent(scene, grant):
                    others.append(grant)
        self.examine(scene, others, _QUICK if quick else _SUSPECTS, depth)
        self.examine(scene, noisy, _OF_NOISE, depth)


class Explained(NamedTuple):
    """The `findings`, and the `outcome` of the slot as stated at the `start` from which they were made."""

    start: int
    outcome: Outcome
    findings: list[Finding]

    @property
    def rank(self) -> tuple[bool, bool]:
        return any(each.certain for each in self.findings), any(each.cured for each in self.findings)


def diagnose(reading: Reading, outcome: Outcome, receive: Receive, *, searched: bool) -> Explained:
    """Say why users have failed, or why their CFO within symbols contradicts the turn between them.

    If the start was `searched` for and no DM-RS is there, the starts that the prefixes show are tried.
    """
    inquiry = Inquiry.of(reading, receive)
    scene = Scene(reading.at(reading.start), outcome, inquiry.budget)
    if not searched or scene.found:
        return Explained(reading.start, outcome, _findings(inquiry, scene))
    best = Explained(reading.start, outcome, [])
    with suppress(BudgetSpentError):
        for index, start in enumerate(timing.blind_starts(reading.stream, reading.carrier)):
            if (there := inquiry.attempt(placed := reading.at(start))) is not None:
                scene = Scene(placed, confirmed(placed, there), inquiry.budget)
                findings = _findings(inquiry, scene, quick=index >= _THOROUGH_STARTS)
                best = max(best, Explained(start, scene.outcome, findings), key=lambda each: each.rank)
            if best.rank[0]:
                break
    return best


def confirmed(reading: Reading, outcome: Outcome) -> Outcome:
    """The best of many starts can pass for a user by chance, so one must pass a CRC or match beyond that."""
    if any(heard.passed for heard in outcome.values()):
        return outcome
    scene = Scene(reading.at(reading.start), outcome, Budget(np.inf))
    if any(scene.match(grant).exceeds(AFTER_SEARCH) for grant in scene.found):
        return outcome
    return {
        name: Heard(PuschUser(name, "not_detected", crc_ok=heard.user.crc_ok))
        for name, heard in outcome.items()
    }


def _findings(inquiry: Inquiry, scene: Scene, *, quick: bool = False) -> list[Finding]:
    inquiry.findings, faults = [], list[Finding]()
    grants = [grant for grant in scene.reading.grants if not scene.outcome[grant.user_id].settled]
    with suppress(BudgetSpentError):
        faults = [] if quick else _faults(scene, grants)
    if not any(finding.notice.code == "real_samples" for finding in faults):
        inquiry.follow(scene, grants, quick=quick)
    return _with_faults(inquiry.findings, faults)


def _cures(scene: Scene, pending: dict[str, Grant], suspects: Sequence[Suspect]) -> Iterator[Cure]:
    """Yield cures for as long as users are `pending`, from which the caller takes those who are settled."""
    # A CRC that has passed bears out all that is common to the users.
    proven = any(heard.settled for heard in scene.outcome.values())
    for suspect in suspects:
        for name in [*pending][: 1 if suspect in _COMMON else None]:
            passed = scene.outcome[name].passed
            if name not in pending or (passed and suspect not in _OF_CONTRADICTIONS):
                continue
            if proven and suspect in (radio.inversion, radio.sample_rates):
                continue
            for cure in suspect(scene, pending[name]):
                yield cure
                if name not in pending:
                    break


def _merit(scene: Scene, grant: Grant, cure: Cure, now: Heard) -> float | None:
    """Return the cured SINR, with much more for a CRC that passes; or None unless the cure has helped."""
    before = scene.outcome[grant.user_id]
    if before.passed or not now.found or now.user.sinr_db is None:
        return 0.0 if now.settled else None
    if now.passed:
        return 100 + now.user.sinr_db
    few = grant.num_prb * len(grant.dmrs_symbols) < _FEWEST_PILOT_PRBS
    if cure.gain_db is None or few or now.user.sinr_db < GARBLED_DB:
        return None
    if before.user.sinr_db is None:
        # A user who was not there may now have been found in another's DM-RS.
        return None if any(scene.beside(grant)) else now.user.sinr_db
    return now.user.sinr_db if now.user.sinr_db >= before.user.sinr_db + cure.gain_db else None


def _finding(scene: Scene, cure: Cure, now: Heard) -> Finding | None:
    notice = cure.notice if isinstance(cure.notice, Notice) else cure.notice(now)
    later = cure.reading.start - scene.reading.start
    if notice is None:
        return None
    return Finding(now.user.user_id, notice, now.user, later * cure.mends, cure.mends and now.settled)


def _faults(scene: Scene, grants: Sequence[Grant]) -> list[Finding]:
    """Look at the samples themselves, if a user who sent something has failed."""
    failed = [each for each in grants if not scene.outcome[each.user_id].passed]
    failed = [
        each for each in failed if scene.outcome[each.user_id].found or not energy.is_silent(scene, each)
    ]
    reading = scene.reading
    rows = reading.stream[max(reading.start, 0) :][: reading.carrier.num_samples]
    faults = distortions(rows / np.abs(rows).max(), np.arange(rows.shape[1])) if failed else []
    return [Finding(grant.user_id, fault) for fault in faults for grant in failed]


def _with_faults(findings: list[Finding], faults: list[Finding]) -> list[Finding]:
    """A fault that was seen in the samples says more than the finding of its cure."""
    seen = {fault.notice.code: fault.notice for fault in faults}
    # Clipping that was shown to harm one user has harmed them all.
    if clipped := next((each.notice for each in findings if each.notice.code == "clipping"), None):
        findings = [
            each._replace(notice=clipped) if each.notice.code == "low_sinr" else each for each in findings
        ]
    cured = {(each.user_id, each.notice.code) for each in findings}
    found = [each._replace(notice=seen.get(each.notice.code, each.notice)) for each in findings]
    return [*(fault for fault in faults if (fault.user_id, fault.notice.code) not in cured), *found]
