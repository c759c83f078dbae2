"""The warnings that explain a user's status."""

from collections.abc import Sequence

from adaf.phy.errors import Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.methods.protocol import Search, UserFit

# A block of which the pilots leave more than this is either very noisy or not as the cell describes it.
UNEXPLAINED_SHARE = 0.35

# For each status: the field to check, and what to say of its users.
_ADVICE = {
    "untrained": ("aoa_deg", "have no angles; train the cell, give aoa_deg, or use method 'joint'"),
    "no_training_block": (
        "method",
        "have no block that holds their own pilots and none of their data, which this method needs; use "
        "method 'joint'",
    ),
    "cfo_out_of_range": ("max_cfo", "fit best at the edge of the search, max_cfo = {:g}; raise max_cfo"),
    "ambiguous_cfo": (
        "max_cfo",
        "fit two CFOs within ±{:g} equally well; lower max_cfo or change the pilots",
    ),
}


def users_notice(cell: Cell, code: str, users: Sequence[int], predicate: str, field: str) -> Notice:
    """Return a warning whose sentence has some `users` as its subject."""
    names = [cell.users[user].user_id for user in users]
    return Notice(code, f"users {names} {predicate}", (field,), user_ids=tuple(names))


def status_notices(cell: Cell, search: Search, fits: Sequence[UserFit]) -> tuple[Notice, ...]:
    failed: dict[str, list[int]] = {}
    for user, fit in zip(search.users, fits, strict=True):
        failed.setdefault(fit.status, []).append(user)
    return tuple(
        users_notice(cell, status, failed[status], advice.format(search.max_cfo), field)
        for status, (field, advice) in _ADVICE.items()
        if status in failed
    )
