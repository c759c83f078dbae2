"""Finds the CFOs of a group from its DM-RS: a search over whole subcarriers, then Gauss-Newton steps.

Only the leakage within each occasion is used, so no whole turn between occasions can be mistaken.
"""

from collections.abc import Iterator

import numpy as np

from adaf.nr.slot import delays, offsets
from adaf.nr.slot.records import Sync
from adaf.nr.slot.stages import Group, assume, find_delays
from adaf.nr.slot.views import Views, advance_for, common_cfo
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Mask, Real

HEARD = 2.0  # The presence from which a user is worth looking for, in deviations.
_REACH = 0.5  # Gauss-Newton arrives from so far away.
_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.25, 0.004, 10
_WIDEST_PRIOR = 0.3


def starts(group: Group, views: Views, common: float, max_cfo: float) -> Iterator[Real]:
    """Yield CFOs [U] to start from, the likeliest first. The prefixes show `common`, modulo 1."""
    users = len(group.grants)
    if users > 1 and max_cfo <= _REACH:
        yield np.zeros(users)
        return
    reach = max_cfo + _REACH / 2
    shifts = np.arange(np.ceil(-reach - common), np.floor(reach - common) + 1).astype(int)
    if len(shifts) < 2:
        yield np.full(users, common + shifts[0] if len(shifts) else 0.0)
        return
    layout, view, powers = group.layout, views.get(group.timing.advance, common), []
    heard, origins = (
        delays.fold(view.spectrum[:, layout.dmrs_symbols]),
        np.full(users, -view.advance / group.timing.size),
    )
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


def acquire(
    group: Group, views: Views, cfos: Real, free: Mask, max_cfo: float
) -> tuple[Sync, Real, int, float]:
    """Move the `free` users' CFOs to the best fit. Also return their deviations, and the view to use."""
    layout, timing = group.layout, group.timing
    view = views.get(timing.advance, common_cfo(cfos[free], 0.0))
    sync, stds = (
        find_delays(group, view, assume(cfos, view), delays.STRONG_ECHOES),
        np.full(len(cfos), _WIDEST_PRIOR),
    )
    advance = advance_for(sync.centres[free], timing, view.advance)
    for _ in range(_MOST_STEPS):
        checkpoint()
        view = views.get(advance, common_cfo(cfos[free], view.cfo))
        sync = assume(cfos, view)._replace(centres=sync.centres, radii=sync.radii)
        heard = offsets.turn(
            layout.dmrs, layout.dmrs_symbols, layout.streams, offsets.ramps(sync, view, timing.middle)
        )
        known, slopes = offsets.slopes_of(heard, layout.dmrs_symbols, layout.streams, view, cfos - view.cfo)
        fit = group.fit(view, sync, layout.dmrs_symbols, known, slopes)
        moving = np.flatnonzero(free & (fit.presence > HEARD))
        if not len(moving):
            break
        covariance = np.linalg.inv(
            fit.curvatures[np.ix_(moving, moving)] + np.eye(len(moving)) / _WIDEST_PRIOR**2
        )
        steps, stds[moving] = covariance @ fit.scores[moving], np.sqrt(np.abs(np.diag(covariance)))
        before, cfos = cfos, cfos.copy()
        cfos[moving] = np.clip(
            cfos[moving] + np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP), -max_cfo, max_cfo
        )
        if (np.abs(cfos - before) < np.maximum(stds / 2, _SHORTEST_STEP)).all():
            break
    return (
        assume(cfos, view)._replace(centres=sync.centres, radii=sync.radii),
        stds,
        advance,
        common_cfo(cfos[free], view.cfo),
    )
