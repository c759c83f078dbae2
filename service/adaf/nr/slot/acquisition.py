"""Finds the CFOs of a group from its DM-RS: a search over whole subcarriers, then Gauss-Newton steps.

Only the leakage within each occasion is used, so no whole turn between occasions can be mistaken.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adaf.nr.slot import delays, offsets
from adaf.nr.slot.channels import assume, find_delays
from adaf.nr.slot.group import Group
from adaf.nr.slot.outcomes import HEARD
from adaf.nr.slot.records import Reading, Sync, View
from adaf.nr.slot.views import Views, advance_for, common_cfo
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Mask, Real

_REACH = 0.5  # Gauss-Newton arrives from so far away.
_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.25, 0.004, 10
_WIDEST_PRIOR = 0.3
_ENOUGH = 0.01  # A deviation that picks the right turn.
_MODEL_ERROR = 0.04  # Of a CFO that is left to the model, whose leakage is true for one delay only.
_EXPLAINED = 0.9  # Of the noise, that a hidden user's CFO leaves at most.
_RESTARTS, _RETRIES, _DISTINCT = 8, 2, 0.03


class Acquired(NamedTuple):
    """CFOs with their deviations [U], the view to read them in, and the noise that their fit leaves."""

    view: View
    sync: Sync
    stds: Real
    misfit: float


def starts(group: Group, views: Views, max_cfo: float) -> Iterator[Real]:
    """Yield CFOs [U] to start from, the likeliest first."""
    users, common = len(group.grants), views.slot.cfo
    if users > 1 and max_cfo <= _REACH:
        yield np.zeros(users)
        return
    reach = max_cfo + _REACH / 2
    shifts = np.arange(np.ceil(-reach - common), np.floor(reach - common) + 1).astype(int)
    if len(shifts) < 2:
        yield np.full(users, common + shifts[0] if len(shifts) else 0.0)
        return
    layout, view, powers = group.layout, views.get(group.timing.advance, common), []
    heard = delays.fold(view.spectrum[:, layout.dmrs_symbols])
    origins = np.full(users, -view.advance / group.timing.size)
    for shift in shifts:
        checkpoint()
        band = heard.take(np.arange(group.band.start, group.band.stop) + shift, axis=2, mode="wrap")
        powers.append(delays.scan(band, layout.dmrs, delays.NOT_FITTED, layout.streams, origins, 1.0)[2])
    # A port on the next comb looks the same a subcarrier away, so one shift for all is tried first.
    shares = np.array(powers) / (np.max(powers, axis=0) + 1e-30)
    together, alone = np.full(users, np.argmax(shares.sum(axis=1))), np.argmax(shares, axis=0)
    yield common + shifts[together]
    if (alone != together).any():
        yield common + shifts[alone]


def acquire(group: Group, views: Views, cfos: Real, free: Mask, max_cfo: float) -> Acquired:
    """Move the `free` users' CFOs to the best fit."""
    layout, timing, symbols = group.layout, group.timing, group.layout.dmrs_symbols
    view, stds = views.get(timing.advance, common_cfo(cfos[free], 0.0)), np.full(len(cfos), _WIDEST_PRIOR)
    sync = find_delays(group, view, assume(cfos, view), delays.STRONG_ECHOES)
    # A user who is not yet fitted would be nulled as an interferer, so real ones are nulled only at the end.
    advance, whiten = advance_for(sync.centres[free], timing, view.advance), False
    for _ in range(_MOST_STEPS):
        checkpoint()
        view = views.get(advance, common_cfo(cfos[free], view.cfo))
        sync = assume(cfos, view, sync)
        known, slopes = offsets.with_slopes(layout.dmrs, symbols, layout.streams, sync, view, timing.middle)
        fit = group.fit(view, sync, symbols, known, slopes, whiten)
        moving = np.flatnonzero(free & (fit.presence() > HEARD))
        covariance = np.linalg.inv(fit.curvatures[moving][:, moving] + np.eye(len(moving)) / _WIDEST_PRIOR**2)
        steps = np.clip(covariance @ fit.scores[moving], -_LONGEST_STEP, _LONGEST_STEP)
        cfos, stds[moving] = cfos.copy(), np.sqrt(np.abs(np.diag(covariance)))
        cfos[moving] = np.clip(cfos[moving] + steps, -max_cfo, max_cfo)
        if (np.abs(cfos - sync.cfos) < np.maximum(stds / 2, _SHORTEST_STEP)).all():
            if whiten or not fit.coloured.any() or stds[free].max() < _ENOUGH:
                break
            whiten = True
    view = views.get(advance, common_cfo(cfos[free], view.cfo))
    stds = np.hypot(stds, _MODEL_ERROR * (cfos - view.cfo))
    return Acquired(view, assume(cfos, view, sync), stds, float(fit.noise.sum()))


def hides_user(group: Group, reading: Reading, missing: Mask, max_cfo: float) -> bool:
    """Tell whether users who seem to be `missing` would explain more at some other CFO."""
    layout, view, noises = group.layout, reading.view, []
    present = np.median(reading.sync.centres[~missing]), reading.sync.radii[~missing].max()
    for cfo in np.linspace(-1, 1, 4) * 0.75 * min(max_cfo, _REACH):
        sync = assume(np.where(missing, cfo, reading.sync.cfos), view, reading.sync)
        sync = sync._replace(
            centres=np.where(missing, present[0], sync.centres),
            radii=np.where(missing, present[1], sync.radii),
        )
        known = group.hear(layout.dmrs, layout.dmrs_symbols, sync, view)
        noises.append(group.fit(view, sync, layout.dmrs_symbols, known, whiten=False).noise.sum())
    return bool(min(noises) < _EXPLAINED * reading.fit.noise.sum())


def reacquire(group: Group, views: Views, cfos: Real, free: Mask, max_cfo: float) -> Iterator[Acquired]:
    """Yield the best other fits that scattered starts lead to. Users can hold each other wrongly."""
    middle, reach = (0.0, max_cfo) if max_cfo <= _REACH else (float(np.median(cfos)), _REACH)
    scattered = middle + reach * np.random.default_rng(0).uniform(-1, 1, (_RESTARTS, len(cfos)))
    fits = [acquire(group, views, np.where(free, start, cfos), free, max_cfo) for start in scattered]
    tried = [cfos]
    for fit in sorted(fits, key=lambda fit: fit.misfit):
        if len(tried) <= _RETRIES and all(np.abs(fit.sync.cfos - other).max() > _DISTINCT for other in tried):
            tried.append(fit.sync.cfos)
            yield fit
