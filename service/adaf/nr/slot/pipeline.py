"""The stages in order. A group of users climbs only until their CRCs pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.slot.acquisition import acquire, starts
from adaf.nr.slot.cancellation import cleaned
from adaf.nr.slot.layout import find_groups, layout_of
from adaf.nr.slot.measurement import cfo_of, disagree
from adaf.nr.slot.ofdm import Slot
from adaf.nr.slot.outcomes import Outcome, belief_of, hopeful, judge, measure
from adaf.nr.slot.records import Belief, Offset, Reading
from adaf.nr.slot.stages import Group, assume, estimate, find_delays, refine_delays, separate
from adaf.nr.slot.views import Views, advance_for, common_cfo
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Real
from adaf.phy.results import Stage

_GUESSED = 0.1  # The deviation of a CFO that has not been measured within symbols.
_SURE = 0.004  # A deviation of the prefixes' CFO that cannot pick a wrong turn.
_ALIKE = 0.03  # If the prefixes show more, users are not taken to have one CFO.
_WORTH_DECISIONS = 10**-0.7  # Of the SINR that the MCS needs.
_PATIENCE, _MOST_ROUNDS = 3, 12
_MISREAD = 0.25  # Of the error, that a better synchronisation would remove.


@dataclass(frozen=True, slots=True, eq=False)
class Progress:
    """How far a group has come. `idle` counts the rounds of decisions that have gained nothing."""

    group: Group
    reading: Reading
    withins: Sequence[Offset]
    outcomes: tuple[Outcome, ...]
    idle: int = 0

    @property
    def pending(self) -> list[int]:
        return [user for user, outcome in enumerate(self.outcomes) if not outcome.complete]

    @property
    def promising(self) -> list[int]:
        """The users whom decisions may help."""
        return [
            user
            for user in (self.pending if self.idle < _PATIENCE else ())
            if self.outcomes[user].detected
            and (
                hopeful(self.group, user, self.outcomes[user].measured.sinr, _WORTH_DECISIONS)
                or (not self.idle and self.reading.course.snrs[user] > 4 * self.outcomes[user].measured.sinr)
            )
        ]

    def beliefs(self) -> list[Belief]:
        return [belief_of(self.group, user, outcome) for user, outcome in enumerate(self.outcomes)]


def receive(
    slot: Slot,
    carrier: Carrier,
    grants: Sequence[Grant],
    max_cfo: float,
    highest: Stage = "decision_directed",
) -> list[Outcome]:
    """Return each grant's outcome, from the stages up to the `highest`."""
    views, groups = Views(slot), []
    for indices in find_groups(grants):
        own = tuple(grants[index] for index in indices)
        groups.append(
            _synchronise(Group(indices, own, layout_of(carrier, own), slot.timing), views, max_cfo, highest)
        )
    for round_ in range(_MOST_ROUNDS if highest == "decision_directed" else 0):
        if not (waiting := [index for index, progress in enumerate(groups) if progress.promising]):
            break
        everyone = [(progress.group, progress.reading, progress.beliefs()) for progress in groups]
        for index in waiting:
            groups[index] = _decide(groups[index], views, everyone, everyone[index][2], round_)
    outcomes = {
        index: outcome
        for progress in groups
        for index, outcome in zip(progress.group.indices, _polish(progress, views), strict=True)
    }
    return [outcomes[index] for index in range(len(grants))]


def _synchronise(group: Group, views: Views, max_cfo: float, highest: Stage) -> Progress:
    """One pass from the hints, one from the prefixes' CFO, and then acquisition."""
    slot, progress = views.slot, None
    common = slot.cfo if slot.cfo_std < max(_SURE, abs(slot.cfo) / 4) else 0.0
    guess = common if abs(common) <= max_cfo else 0.0
    hints = [grant.cfo_hint for grant in group.grants]
    if any(hint is not None for hint in hints):
        cfos = np.array([hint if hint is not None and abs(hint) <= max_cfo else guess for hint in hints])
        progress = _one_pass(group, views, cfos, progress)
    if progress is None or progress.pending:
        if len(hints) == 1 or abs(slot.cfo) < _ALIKE or highest == "one_pass":
            progress = _one_pass(group, views, np.full(len(hints), guess), progress)
        for cfos in (
            ()
            if highest == "one_pass" or (progress and not progress.pending)
            else starts(group, views, common, max_cfo)
        ):
            progress = _acquisition(group, views, cfos, max_cfo, progress)
            if not progress.pending:
                break
    assert progress is not None
    return progress


def _one_pass(group: Group, views: Views, cfos: Real, earlier: Progress | None) -> Progress:
    cfos, timing = _settled(cfos, earlier), group.timing
    view = views.get(timing.advance, common_cfo(cfos, 0.0))
    sync = find_delays(group, view, assume(cfos, view))
    view = views.get(advance_for(sync.centres, timing, view.advance), view.cfo)
    reading = estimate(group, view, sync)
    withins = [Offset(cfo, _GUESSED) for cfo in cfos.tolist()]
    return _judge_all(group, reading, withins, "one_pass", earlier)


def _acquisition(
    group: Group, views: Views, cfos: Real, max_cfo: float, earlier: Progress | None
) -> Progress:
    free = np.array([not outcome.complete for outcome in earlier.outcomes] if earlier else [True] * len(cfos))
    sync, stds, advance, common = acquire(group, views, _settled(cfos, earlier), free, max_cfo)
    withins, view = list(map(Offset, sync.cfos.tolist(), stds.tolist())), views.get(advance, common)
    reading = _agreed(estimate(group, view, sync), withins)
    reading = estimate(group, view, refine_delays(group, reading))
    return _judge_all(group, reading, withins, "acquisition", earlier)


def _decide(
    earlier: Progress,
    views: Views,
    everyone: Sequence[tuple[Group, Reading, Sequence[Belief]]],
    beliefs: Sequence[Belief],
    round_: int,
) -> Progress:
    """Fit the channels to all that is believed, and equalise with the other users' share of it cancelled."""
    group, users, last = earlier.group, earlier.promising, earlier.reading
    sync = refine_delays(group, last)
    advance = advance_for(sync.centres[users], group.timing, last.view.advance, round_)
    # A faint DC offset cannot be told from data, so every other round takes it to be there.
    view = views.get(advance, common_cfo(sync.cfos[users], last.view.cfo), centred=round_ % 2 == 1)
    reading = estimate(group, cleaned(views.slot, view, group, everyone), sync, beliefs)
    progress = _judge_all(group, reading, earlier.withins, "decision_directed", earlier, beliefs)
    gained = any(
        new.decoded.passed.sum() > old.decoded.passed.sum() or new.symbols is not old.symbols
        for new, old in zip(progress.outcomes, earlier.outcomes, strict=True)
    )
    return replace(progress, idle=0 if gained else earlier.idle + 1)


def _judge_all(
    group: Group,
    reading: Reading,
    withins: Sequence[Offset],
    stage: Stage,
    earlier: Progress | None,
    beliefs: Sequence[Belief] = (),
) -> Progress:
    checkpoint()
    outcomes, reading = dict(enumerate(earlier.outcomes if earlier else ())), _agreed(reading, withins)
    users = earlier.pending if earlier else range(len(group.grants))
    for user, separated in separate(group, reading, users, beliefs).items():
        outcomes[user], reading = judge(
            group, reading, user, separated, withins[user], stage, outcomes.get(user)
        )
        checkpoint()
    return Progress(group, reading, withins, tuple(outcomes.values()))


def _polish(progress: Progress, views: Views) -> Sequence[Outcome]:
    """Read a user again whose block passed in spite of poor synchronisation, so that its SINR is true."""
    group, outcomes, sync = progress.group, list(progress.outcomes), progress.reading.sync
    users = [
        user
        for user, outcome in enumerate(outcomes)
        if outcome.complete and outcome.measured.misread > _MISREAD
    ]
    if not users:
        return outcomes
    cfos, phases = sync.cfos.copy(), sync.phases.copy()
    for user in users:
        cfos[user], phases[user] = cfo_of(outcomes[user].measured).value, outcomes[user].measured.phases
    view = views.get(progress.reading.view.advance, common_cfo(cfos[users], progress.reading.view.cfo))
    reading = estimate(group, view, sync._replace(cfos=cfos, phases=phases))
    for user, separated in separate(group, reading, users).items():
        measured = measure(group, reading, user, separated, outcomes[user].decoded)
        if measured.sinr > outcomes[user].measured.sinr:
            outcomes[user] = replace(outcomes[user], symbols=separated[0], measured=measured)
    return outcomes


def _agreed(reading: Reading, withins: Sequence[Offset]) -> Reading:
    """The turn measures a CFO far better than the leakage does, wherever the two agree."""
    sync = reading.sync
    cfos = [
        within.value if disagree(within, Offset(turn, 0.0), doppler) else turn
        for within, turn, doppler in zip(
            withins, sync.turns.tolist(), reading.course.dopplers.tolist(), strict=True
        )
    ]
    return Reading(reading.view, sync._replace(cfos=np.array(cfos)), reading.fit, reading.course)


def _settled(cfos: Real, earlier: Progress | None) -> Real:
    """Users whose blocks have passed keep the CFOs that those showed."""
    if earlier is None:
        return cfos
    return np.array(
        [
            cfo_of(o.measured).value if o.complete else cfo
            for o, cfo in zip(earlier.outcomes, cfos, strict=True)
        ]
    )
