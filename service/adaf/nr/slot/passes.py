"""One pass over a group, of each kind: estimate the channels, equalise, and judge."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaf.nr.slot.acquisition import Acquired
from adaf.nr.slot.cancellation import cleaned, left_out
from adaf.nr.slot.channels import assume, estimate, find_delays, refine_delays, sharpen
from adaf.nr.slot.group import Group
from adaf.nr.slot.measurement import disagree
from adaf.nr.slot.outcomes import Outcome, conclude, judge
from adaf.nr.slot.progress import Progress, settled
from adaf.nr.slot.records import Belief, Offset, Reading
from adaf.nr.slot.separation import separate
from adaf.nr.slot.views import Views, advance_for, common_cfo
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Real
from adaf.phy.results import Stage

MISREAD = 0.2  # Of the error, that a better synchronisation would remove.
_GUESSED = 0.1  # The deviation of a CFO that has not been measured within symbols.
_DISTINCT = 3.0  # In deviations.
_LEAKY = 10.0  # Over the noise.


def one_pass(group: Group, views: Views, cfos: Real, earlier: Progress | None) -> Progress:
    """Read a group from CFOs that need only be near enough to pick the right turn."""
    view = views.get(group.timing.advance, common_cfo(cfos, 0.0))
    sync = find_delays(group, view, assume(cfos, view))
    view = views.get(advance_for(sync.centres, group.timing, view.advance), view.cfo)
    reading, withins = estimate(group, view, sync), [Offset(cfo, _GUESSED) for cfo in cfos.tolist()]
    # A turn from one symbol to the next breaks a cover code in time.
    if group.layout.streams.pilot_occasions < len(group.layout.dmrs_symbols):
        reading = estimate(group, view, _agreed(reading, withins).sync)
    return _judge_all(group, reading, withins, "one_pass", earlier)


def read_acquired(group: Group, found: Acquired, earlier: Progress | None) -> Progress:
    withins = list(map(Offset, found.sync.cfos.tolist(), found.stds.tolist()))
    view, sync = found.view, found.sync
    if earlier:
        # A CFO that the search cannot tell from the last one is no reason to leave that.
        last = earlier.reading
        same = np.abs(sync.cfos - last.sync.cfos) < _DISTINCT * found.stds
        view = last.view if all(same) and last.view.advance == view.advance else view
        sync = assume(np.where(same, last.sync.cfos, sync.cfos), view, sync)
    reading = _agreed(estimate(group, view, sync), withins)
    sync = refine_delays(group, reading, nulling=earlier is not None)
    reading = sharpen(group, estimate(group, view, sync))
    return _judge_all(group, reading, withins, "acquisition", earlier)


def decide(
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


def polish(progress: Progress, views: Views) -> Sequence[Outcome]:
    """Read again the users whose blocks passed in spite of the receiver's own errors, for the link's SINR."""
    group, outcomes, last = progress.group, list(progress.outcomes), progress.reading
    misread = [user for user, outcome in enumerate(outcomes) if outcome.measured.misread > MISREAD]
    leaky = len(outcomes) > 1 and not progress.pending and left_out(group, last) > _LEAKY
    if not (users := list(range(len(outcomes))) if leaky else misread):
        return outcomes
    cfos, phases = settled(last.sync.cfos, progress)[0], last.sync.phases.copy()
    for user, outcome in enumerate(outcomes):
        phases[user] = outcome.measured.phases if outcome.complete else phases[user]
    view = views.get(last.view.advance, common_cfo(cfos[users], last.view.cfo))
    beliefs = progress.beliefs() if leaky else []
    reading = estimate(group, view, last.sync._replace(cfos=cfos, phases=phases), beliefs)
    if leaky:
        view = cleaned(views.slot, view, group, [(group, reading, beliefs)])
        reading = estimate(group, view, reading.sync, beliefs)
    for user, symbols in zip(users, separate(group, reading, users), strict=True):
        old = outcomes[user]
        new = conclude(
            group.grants[user], group.layout.places[user], symbols, reading, old.stage, old.decoded
        )
        outcomes[user] = new if new.measured.sinr > old.measured.sinr else old
    return outcomes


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


def _agreed(reading: Reading, withins: Sequence[Offset]) -> Reading:
    """The turn measures a CFO far better than the leakage does, wherever the two agree."""
    sync, dopplers = reading.sync, reading.course.dopplers.tolist()
    cfos = [
        within.value if disagree(within, Offset(turn, 0.0), doppler) else turn
        for within, turn, doppler in zip(withins, sync.turns.tolist(), dopplers, strict=True)
    ]
    return Reading(reading.view, sync._replace(cfos=np.array(cfos)), reading.fit, reading.course)
