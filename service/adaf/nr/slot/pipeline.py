"""The stages in order. A group of users climbs only until their CRCs pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.slot.acquisition import Acquired, acquire, hides_user, reacquire, starts
from adaf.nr.slot.cancellation import cleaned, left_out
from adaf.nr.slot.channels import assume, estimate, find_delays, refine_delays, sharpen
from adaf.nr.slot.group import Group
from adaf.nr.slot.layout import adjoin, find_batch, find_groups, layout_of
from adaf.nr.slot.measurement import cfo_of, disagree
from adaf.nr.slot.ofdm import Slot
from adaf.nr.slot.outcomes import Outcome, belief_of, conclude, hopeful, judge
from adaf.nr.slot.records import Belief, Offset, Reading
from adaf.nr.slot.separation import separate
from adaf.nr.slot.views import Views, advance_for, common_cfo, suits
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Mask, Real
from adaf.phy.results import Stage

_GUESSED = 0.1  # The deviation of a CFO that has not been measured within symbols.
_ALIKE = 0.03  # If the prefixes show more, users are not taken to have one CFO.
_WORTH_DECISIONS = 10**-0.7  # Of the SINR that the MCS needs.
_HINDERED = 4.0  # An SNR so far above the SINR is not lost to noise.
_PATIENCE, _MOST_ROUNDS = 3, 12
_LEAKY = 10.0  # Over the noise.
_MISREAD = 0.2  # Of the error, that a better synchronisation would remove.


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
    def hindered(self) -> list[int]:
        """The users who would pass if nothing but noise were in their way."""
        snrs, outcomes = self.reading.course.snrs, self.outcomes
        return [
            user
            for user in self.pending
            if outcomes[user].detected
            and snrs[user] > _HINDERED * outcomes[user].measured.sinr
            and hopeful(self.group.grants[user], snrs[user], 1.0)
        ]

    @property
    def promising(self) -> list[int]:
        """The users whom decisions may help."""
        return [
            user
            for user in (self.pending if self.idle < _PATIENCE else ())
            if self.outcomes[user].detected
            and (
                hopeful(self.group.grants[user], self.outcomes[user].measured.sinr, _WORTH_DECISIONS)
                or user in self.hindered
            )
        ]

    def beliefs(self) -> list[Belief]:
        return list(map(belief_of, self.group.grants, self.group.layout.places, self.outcomes))


def receive(
    slot: Slot,
    carrier: Carrier,
    grants: Sequence[Grant],
    max_cfo: float,
) -> list[Outcome]:
    """Return each grant's outcome."""
    views, members = Views(slot), find_groups(grants)

    def group_of(indices: list[int]) -> Group:
        own = tuple(grants[index] for index in indices)
        return Group(indices, own, layout_of(carrier, own), slot.timing)

    outcomes = _batch(group_of(batch), views, max_cfo) if (batch := find_batch(grants, members)) else {}
    # A neighbour's spill can be cancelled only if that has a reading of its own.
    left = [grants[k] for k in range(len(grants)) if k not in outcomes] if outcomes else ()
    outcomes = {
        k: outcome for k, outcome in outcomes.items() if not any(adjoin(grants[k], other) for other in left)
    }
    groups = [_synchronise(group_of(each), views, max_cfo) for each in members if each[0] not in outcomes]
    for round_ in range(_MOST_ROUNDS):
        if not (waiting := [index for index, progress in enumerate(groups) if progress.promising]):
            break
        everyone = [(progress.group, progress.reading, progress.beliefs()) for progress in groups]
        for index in waiting:
            groups[index] = _decide(groups[index], views, everyone, everyone[index][2], round_)
    for progress in groups:
        outcomes.update(zip(progress.group.indices, _polish(progress, views), strict=True))
    return [outcomes[index] for index in range(len(grants))]


def _batch(group: Group, views: Views, max_cfo: float) -> dict[int, Outcome]:
    """Give many small groups their first pass at once. Return those that need no more."""
    progress = _one_pass(group, views, _guesses(group, views.slot, max_cfo, alike=True)[0], None)
    return {
        index: outcome
        for user, (index, outcome) in enumerate(zip(group.indices, progress.outcomes, strict=True))
        if outcome.complete
        and outcome.measured.misread <= _MISREAD
        and suits(progress.reading, user, group.timing)
    }


def _guesses(group: Group, slot: Slot, max_cfo: float, *, alike: bool) -> list[Real]:
    """Return the hints if there are any, and the prefixes' CFO if the users may be taken to be `alike`."""
    guess, hints = slot.cfo if abs(slot.cfo) <= max_cfo else 0.0, [grant.cfo_hint for grant in group.grants]
    hinted = [guess if hint is None or abs(hint) > max_cfo else hint for hint in hints]
    return [np.array(hinted, float)] * any(hint is not None for hint in hints) + [
        np.full(len(hints), guess)
    ] * alike


def _synchronise(group: Group, views: Views, max_cfo: float) -> Progress:
    """One pass from the hints, one from the prefixes' CFO, and then acquisition."""
    progress, several = None, len(group.grants) > 1
    for cfos in _guesses(group, views.slot, max_cfo, alike=not several or abs(views.slot.cfo) < _ALIKE):
        progress = _one_pass(group, views, _settled(cfos, progress)[0], progress)
        if not progress.pending:
            return progress
    for cfos in starts(group, views, max_cfo):
        progress = _read(group, acquire(group, views, *_settled(cfos, progress), max_cfo), progress)
        if not progress.pending:
            return progress
    assert progress is not None
    while several and _may_be_misled(progress, max_cfo):
        before, (cfos, free) = progress, _settled(progress.reading.sync.cfos, progress)
        for found in reacquire(group, views, cfos, free, max_cfo):
            if len((trial := _read(group, found, progress)).pending) < len(progress.pending):
                progress = trial
                break
        if progress is before:
            break
    return progress


def _may_be_misled(progress: Progress, max_cfo: float) -> bool:
    """A wrong CFO leaves a user with more error than noise, or with less signal than it has."""
    if progress.hindered:
        return True
    failed = np.array([not outcome.complete for outcome in progress.outcomes])
    if not failed.any() or failed.all() or not progress.reading.fit.coloured.any():
        return False
    return hides_user(progress.group, progress.reading, failed, max_cfo)


def _one_pass(group: Group, views: Views, cfos: Real, earlier: Progress | None) -> Progress:
    view = views.get(group.timing.advance, common_cfo(cfos, 0.0))
    sync = find_delays(group, view, assume(cfos, view))
    view = views.get(advance_for(sync.centres, group.timing, view.advance), view.cfo)
    reading, withins = estimate(group, view, sync), [Offset(cfo, _GUESSED) for cfo in cfos.tolist()]
    # A turn from one symbol to the next breaks a cover code in time.
    if group.layout.streams.pilot_occasions < len(group.layout.dmrs_symbols):
        reading = estimate(group, view, _agreed(reading, withins).sync)
    return _judge_all(group, reading, withins, "one_pass", earlier)


def _read(group: Group, found: Acquired, earlier: Progress | None) -> Progress:
    withins = list(map(Offset, found.sync.cfos.tolist(), found.stds.tolist()))
    view, sync = found.view, found.sync
    if earlier:
        # A CFO that the search cannot tell from the last one is no reason to leave that.
        last = earlier.reading
        same = [abs(w.value - cfo) < 3 * w.std for w, cfo in zip(withins, last.sync.cfos, strict=True)]
        view = last.view if all(same) and last.view.advance == view.advance else view
        sync = assume(np.where(same, last.sync.cfos, sync.cfos), view, sync)
    reading = _agreed(estimate(group, view, sync), withins)
    reading = sharpen(
        group, estimate(group, view, refine_delays(group, reading, nulling=earlier is not None))
    )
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
    # Where the two CFOs disagree, the rounds take turns to trust each.
    withins = [Offset(turn, _GUESSED) for turn in last.sync.turns.tolist()]
    for user in users if round_ % 2 else ():
        withins[user] = earlier.withins[user]
    for user, outcome in enumerate(earlier.outcomes):
        withins[user] = outcome.measured.within if outcome.complete else withins[user]
    sync = refine_delays(group, last)._replace(cfos=_agreed(last, withins).sync.cfos)
    advance = advance_for(sync.centres[users], group.timing, last.view.advance, round_)
    # A faint DC offset cannot be told from data, so every other round takes it to be there.
    view = views.get(advance, common_cfo(sync.cfos[users], last.view.cfo), centred=round_ % 2 == 1)
    view = cleaned(views.slot, view, group, everyone)
    reading = sharpen(group, estimate(group, view, sync, beliefs))
    progress = _judge_all(group, reading, withins, "decision_directed", earlier, beliefs)
    gained = any(
        new.decoded.passed.sum() > old.decoded.passed.sum() or new.symbols is not old.symbols
        for new, old in zip(progress.outcomes, earlier.outcomes, strict=True)
    )
    return replace(progress, withins=earlier.withins, idle=0 if gained else earlier.idle + 1)


def _judge_all(
    group: Group,
    reading: Reading,
    withins: Sequence[Offset],
    stage: Stage,
    earlier: Progress | None,
    beliefs: Sequence[Belief] = (),
) -> Progress:
    outcomes, reading = dict(enumerate(earlier.outcomes if earlier else ())), _agreed(reading, withins)
    users = earlier.pending if earlier else range(len(group.grants))
    for user, symbols in zip(users, separate(group, reading, users, beliefs), strict=True):
        checkpoint()
        outcomes[user], reading = judge(
            group, reading, user, symbols, withins[user], stage, outcomes.get(user)
        )
    return Progress(group, reading, withins, tuple(outcomes.values()))


def _polish(progress: Progress, views: Views) -> Sequence[Outcome]:
    """Read again the users whose blocks passed in spite of the receiver's own errors, for the link's SINR."""
    group, outcomes, last = progress.group, list(progress.outcomes), progress.reading
    misread = [user for user, outcome in enumerate(outcomes) if outcome.measured.misread > _MISREAD]
    leaky = len(outcomes) > 1 and not progress.pending and left_out(group, last) > _LEAKY
    if not (users := list(range(len(outcomes))) if leaky else misread):
        return outcomes
    cfos, phases = _settled(last.sync.cfos, progress)[0], last.sync.phases.copy()
    for user, outcome in enumerate(outcomes):
        phases[user] = outcome.measured.phases if outcome.complete else phases[user]
    view, sync = (
        views.get(last.view.advance, common_cfo(cfos[users], last.view.cfo)),
        last.sync._replace(cfos=cfos, phases=phases),
    )
    reading = estimate(group, view, sync, beliefs := progress.beliefs() if leaky else ())
    if leaky:
        reading = estimate(
            group, cleaned(views.slot, view, group, [(group, reading, beliefs)]), reading.sync, beliefs
        )
    for user, symbols in zip(users, separate(group, reading, users), strict=True):
        old = outcomes[user]
        new = conclude(
            group.grants[user], group.layout.places[user], symbols, reading, old.stage, old.decoded
        )
        outcomes[user] = new if new.measured.sinr > old.measured.sinr else old
    return outcomes


def _agreed(reading: Reading, withins: Sequence[Offset]) -> Reading:
    """The turn measures a CFO far better than the leakage does, wherever the two agree."""
    sync, dopplers = reading.sync, reading.course.dopplers.tolist()
    cfos = [
        within.value if disagree(within, Offset(turn, 0.0), doppler) else turn
        for within, turn, doppler in zip(withins, sync.turns.tolist(), dopplers, strict=True)
    ]
    return Reading(reading.view, sync._replace(cfos=np.array(cfos)), reading.fit, reading.course)


def _settled(cfos: Real, earlier: Progress | None) -> tuple[Real, Mask]:
    """Users whose blocks have passed keep the CFOs that those showed. Also return which are still free."""
    cfos, free = cfos.copy(), np.ones(len(cfos), bool)
    for user, outcome in enumerate(earlier.outcomes if earlier else ()):
        if outcome.complete:
            cfos[user], free[user] = cfo_of(outcome.measured).value, False
    return cfos, free
