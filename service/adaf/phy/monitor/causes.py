"""Looks for the cause that explains why a block does not fit its cell."""

from adaf.phy.errors import Notice
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.views import block_views
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.monitor.directions import wrong_directions
from adaf.phy.monitor.misreadings import misreading, timing_offset
from adaf.phy.monitor.residuals import residual_faults
from adaf.phy.monitor.suspect import Cause, Suspect
from adaf.phy.monitor.user_offsets import user_offsets
from adaf.phy.numerics.arrays import Complex

# A grid is examined in no more training blocks than this.
_MOST_VIEWS = 4
_EXPLAINED = 0.85  # Pilots that explain this share of a block leave no room for a cause common to all.


def diagnose(model: CellModel, frame: Complex, search: Search, fit: Fit) -> None:
    """Add a warning to `fit` for a cause that is found, and withdraw the results that it makes wrong."""
    results = dict(zip(search.users, fit.users, strict=True))
    notices: dict[tuple[str, str], Notice] = {}
    spoiled: dict[int, str] = {}
    views = [view for view in block_views(model.cell, fit.taps) if results.keys() & view.own]
    for view in sorted(
        views, key=lambda view: all(results[k].cfo is not None for k in results.keys() & view.own)
    )[:_MOST_VIEWS]:
        seen = model if view.cell is model.cell else CellModel(view.cell, model.dropped)
        own = {slot: results[k] for slot, k in enumerate(view.users) if k in results}
        for cause in _causes(Suspect(seen, frame[view.block], search.max_cfo, own, fit.directed), fit):
            notices[cause.code, cause.detail] = Notice(cause.code, cause.detail)
            spoiled |= {view.users[slot]: cause.code for slot in cause.spoiled}
    fit.users[:] = [UserFit(spoiled[user]) if user in spoiled else results[user] for user in search.users]
    # A warning that explained a status goes with that status, and all go when no result is left.
    replaced = {results[user].status for user in spoiled}
    replaced -= {result.status for user, result in results.items() if user not in spoiled}
    kept = [warning for warning in fit.warnings if warning.code not in replaced]
    if {code for code, _ in notices} & {"carrier_leak", "antennas_out_of_step"}:
        kept = [warning for warning in kept if warning.code != "unexplained_signal"]
    if results.keys() <= spoiled.keys():
        kept = []
    fit.warnings[:] = [*notices.values(), *kept]


def _causes(suspect: Suspect, fit: Fit) -> list[Cause]:
    results = suspect.results
    # Where most users are found and they explain the block, only the others need looking into.
    sound = not fit.warnings and len(results) / 2 < len(suspect.explained) < len(results)
    causes = (
        user_offsets(suspect)
        if sound and sum(suspect.explained.values()) > _EXPLAINED
        else _find_causes(suspect, fit)
    )
    # This one takes a fit of its own, so it waits for a method to say that something is left over.
    if not causes and fit.left_over:
        causes = residual_faults(suspect)
    return causes


def _find_causes(suspect: Suspect, fit: Fit) -> list[Cause]:
    if cause := misreading(suspect):
        return [cause]
    # Delays that were found have followed whoever was found.
    timing = None if fit.taps and suspect.explained else timing_offset(suspect)
    if timing and timing.spoiled:
        return [timing]
    late = [timing] if timing else []
    if turned := wrong_directions(suspect):
        return [*late, turned]
    # With Zadoff-Chu pilots a delay passes for a CFO and the reverse, so only one of them is named.
    return (
        late
        if late and suspect.stated.gains().sum(axis=0).max() > _EXPLAINED
        else user_offsets(suspect) or late
    )
