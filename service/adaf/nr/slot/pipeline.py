"""The stages in order. A group of users climbs only until their CRCs pass."""

from collections.abc import Sequence

import numpy as np

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.slot.acquisition import acquire, hides_user, reacquire, starts
from adaf.nr.slot.group import Group
from adaf.nr.slot.layout import adjoin, find_batch, find_groups, layout_of
from adaf.nr.slot.ofdm import Slot
from adaf.nr.slot.outcomes import Outcome
from adaf.nr.slot.passes import MISREAD, decide, one_pass, polish, read_acquired
from adaf.nr.slot.progress import Progress, settled
from adaf.nr.slot.views import Views, suits
from adaf.phy.numerics.arrays import Real

_ALIKE = 0.03  # If the prefixes show more, users are not taken to have one CFO.
_MOST_ROUNDS = 12


def receive(slot: Slot, carrier: Carrier, grants: Sequence[Grant], max_cfo: float) -> list[Outcome]:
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
            groups[index] = decide(groups[index], views, everyone, everyone[index][2], round_)
    for progress in groups:
        outcomes.update(zip(progress.group.indices, polish(progress, views), strict=True))
    return [outcomes[index] for index in range(len(grants))]


def _synchronise(group: Group, views: Views, max_cfo: float) -> Progress:
    """One pass from the hints, one from the prefixes' CFO, and then acquisition."""
    progress, several = None, len(group.grants) > 1
    for cfos in _guesses(group, views.slot, max_cfo, alike=not several or abs(views.slot.cfo) < _ALIKE):
        progress = one_pass(group, views, settled(cfos, progress)[0], progress)
        if not progress.pending:
            return progress
    for cfos in starts(group, views, max_cfo):
        progress = read_acquired(group, acquire(group, views, *settled(cfos, progress), max_cfo), progress)
        if not progress.pending:
            return progress
    assert progress is not None
    while several and _may_be_misled(progress, max_cfo):
        before, (cfos, free) = progress, settled(progress.reading.sync.cfos, progress)
        for found in reacquire(group, views, cfos, free, max_cfo):
            if len((trial := read_acquired(group, found, progress)).pending) < len(progress.pending):
                progress = trial
                break
        if progress is before:
            break
    return progress


def _batch(group: Group, views: Views, max_cfo: float) -> dict[int, Outcome]:
    """Give many small groups their first pass at once. Return those that need no more."""
    progress = one_pass(group, views, _guesses(group, views.slot, max_cfo, alike=True)[0], None)
    return {
        index: outcome
        for user, (index, outcome) in enumerate(zip(group.indices, progress.outcomes, strict=True))
        if outcome.complete
        and outcome.measured.misread <= MISREAD
        and suits(progress.reading, user, group.timing)
    }


def _guesses(group: Group, slot: Slot, max_cfo: float, *, alike: bool) -> list[Real]:
    """Return the hints if there are any, and the prefixes' CFO if the users may be taken to be `alike`."""
    guess, hints = slot.cfo if abs(slot.cfo) <= max_cfo else 0.0, [grant.cfo_hint for grant in group.grants]
    hinted = [guess if hint is None or abs(hint) > max_cfo else hint for hint in hints]
    guesses = [np.array(hinted, float)] if any(hint is not None for hint in hints) else []
    return [*guesses, np.full(len(hints), guess)] if alike else guesses


def _may_be_misled(progress: Progress, max_cfo: float) -> bool:
    """A wrong CFO leaves a user with more error than noise, or with less signal than it has."""
    if progress.hindered:
        return True
    failed = np.array([not outcome.complete for outcome in progress.outcomes])
    if not failed.any() or failed.all() or not progress.reading.fit.coloured.any():
        return False
    return hides_user(progress.group, progress.reading, failed, max_cfo)
