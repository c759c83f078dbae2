"""The warnings that explain a user's status."""

from collections.abc import Sequence

from adaf.phy.errors import Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.methods.protocol import Search, UserFit

# A block of which the pilots leave more than this is either very noisy or not as the cell describes it.
UNEXPLAINED_SHARE = 0.35

_ADVICE = {
    "untrained": "have no angles; train the cell, give aoa_deg, or use method 'joint'",
    "no_training_block": "have no block that holds their own pilots and none of their data, which this "
    "method needs; use method 'joint'",
    "cfo_out_of_range": "fit best at the edge of the search, max_cfo = {max_cfo:g}; raise max_cfo",
    "ambiguous_cfo": "fit two CFOs within ±{max_cfo:g} equally well, as when a Zadoff-Chu pilot trades "
    "CFO for delay or two users share a pilot; lower max_cfo or change the pilots",
}


def status_notices(cell: Cell, search: Search, fits: Sequence[UserFit]) -> list[Notice]:
    notices = []
    present = {fit.status for fit in fits}
    for status, advice in _ADVICE.items():
        if status in present:
            names = [
                cell.users[k].user_id
                for k, fit in zip(search.users, fits, strict=True)
                if fit.status == status
            ]
            notices.append(Notice(status, f"users {names} {advice.format(max_cfo=search.max_cfo)}"))
    return notices
