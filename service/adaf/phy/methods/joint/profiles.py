"""Measures the users' delay profiles: first in the block, and again once a fit has parted the users."""

from collections.abc import Sequence

import numpy as np

from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.joint.directions import Directions
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.delays import DelaySearch

_WASTED = 0.03  # A fit is repeated to be rid of unknowns that fill this share of the pilots' places.
_UNDERSTATED = 4  # The fit absorbs much of a tap that it lacks, so the residual shows less than there is.
_FAINT = 1e-3  # The block methods get the taps that hold all but this share of any user.


def first_profiles(search: DelaySearch, block: Complex, directions: Directions, max_cfo: float) -> Real:
    """Return the profiles [K, L] in each user's directions; or all around, if those show nothing."""
    found = search.scan(dict(enumerate(directions.towards(block))), max_cfo)
    if unseen := [
        user for user in directions.rows if not found[user].any() and user not in directions.sharing
    ]:
        found[unseen] = search.scan(dict.fromkeys(unseen, np.asfortranarray(block)), max_cfo)
    return found


def revised_profiles(
    search: DelaySearch,
    fit: JointFit,
    before: Real,
    directions: Directions | None,
    max_cfo: float,
    share: float,
) -> Real | None:
    """Return better profiles [K, L] than those `before`, if they are worth another fit.

    They are if the residual, seen in any `directions`, shows taps that hold a `share` of a user's noise.
    """
    model, found, users = fit.model, before.copy(), list(fit.users)
    left = np.asfortranarray(fit.aperture.plain(fit.residual))
    if missing := sorted(set(range(len(found))) - set(users)):
        found[missing] = search.scan(dict.fromkeys(missing, left), max_cfo)
    again = (found.any(axis=1) & ~before.any(axis=1)).any()
    views = directions.towards(left) if directions else [left] * len(found)
    missed = search.measure_each({user: views[user] for user in users}, fit.cfos, tapered=False)
    again |= missed.sum(axis=1).max() * model.dimensions > share * fit.noise * left.size / len(found)
    # Needless taps cost little where they are few against the pilots.
    if not again and fit.pilots.used.shape[1] <= 2 * _WASTED * model.dimensions:
        return None
    for index, (user, more) in enumerate(zip(users, missed, strict=True)):
        if (own := search.measure(fit.alone(index), user, fit.cfos[index])).any():
            found[user] = np.where(own > 0, own, found[user] * (more > 0)) + _UNDERSTATED * more
            wasted = np.mean(found[user, model.delays[model.profiles[user] > 0] - model.cell.delays[0]] == 0)
            again |= wasted * len(model.pilot_bases[user].gains) > _WASTED * model.dimensions
    return found if again else None


def taps_used(model: CellModel, users: Sequence[int] | None) -> range:
    heard = model.profiles if users is None else model.profiles[list(users)]
    used = model.delays[(heard > _FAINT).any(axis=0)]
    return range(used[0], used[-1] + 1)
