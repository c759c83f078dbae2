"""A grid's pilot blocks, each seen as the paper's training block, for what works on one block alone."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from adaf.phy.frame.cell import Cell, most_taps
from adaf.phy.frame.pilots import lookalike_pairs
from adaf.phy.frame.users import User
from adaf.phy.numerics.arrays import Complex

_FEWEST_PILOTS = 8  # For a view whose taps are not stated: enough for five.
# Of the delays searched, which span 7/4 of a prefix: an eighth of a prefix early, and two thirds of one late.
_EARLY, _LATE = Fraction(1, 14), Fraction(3, 8)


class View(NamedTuple):
    """The frame's `block` as a `cell` of its own, with stated taps.

    `users` gives that cell's users' indices in the whole cell. `own` lists those whose best block this is.
    """

    block: int
    cell: Cell
    users: list[int]
    own: list[int]


_VIEWS: WeakKeyDictionary[Cell, list[View]] = WeakKeyDictionary()


def block_views(cell: Cell, taps: range | None = None) -> list[View]:
    """Return a view for each user that has a block of its own pilots and no data, unlike all others' there.

    `taps` are the delays that were found, if the cell states none. By default they are `likely_taps`.
    """
    everyone = list(range(len(cell.users)))
    if cell.num_blocks is None and cell.num_taps is not None:
        return [View(0, cell, everyone, everyone)]
    if taps is None and cell in _VIEWS:
        return _VIEWS[cell]
    grid = cell.grid
    counts = grid.has_pilot.sum(axis=2) * ~grid.data.any(axis=2)
    views, placed = [], set[int]()
    for block in sorted(cell.pilot_blocks.tolist(), key=lambda block: -counts[:, block].sum()):
        least = (
            _FEWEST_PILOTS
            if cell.num_taps is None
            else next(n for n in range(4 * cell.num_taps + 4) if most_taps(n) >= cell.num_taps)
        )
        users = [
            k for k in everyone if counts[k, block] >= max(min(least, len(cell.bins)), counts[k].max() / 2)
        ]
        if not set(users) - placed:
            continue
        delays = _delays(cell, taps, int(counts[users, block].min()))
        pairs = lookalike_pairs(
            grid.pilots[users, block][:, None], cell.bins, cell.num_subcarriers, len(delays)
        )
        alike = {
            users[i] for pair in pairs if not _apart(*(cell.users[users[i]] for i in pair)) for i in pair
        }
        users = [k for k in users if k not in alike]
        if own := [k for k in users if k not in placed]:
            alone = [_with_pilot(cell.users[k], grid.pilots[k, block]) for k in users]
            narrowed = replace(cell, users=alone, num_taps=len(delays), first_tap=delays[0], prefixes=None)
            views.append(View(block, narrowed, users, own))
            placed.update(own)
    if taps is None:
        _VIEWS[cell] = views
    return views


def lone_view(cell: Cell, user: int) -> View:
    """Return the user's richest pilot block as a cell of that user alone, whatever else the block holds."""
    symbols, taps = cell.users[user].in_scale().known_symbols, likely_taps(cell)
    block = int(np.count_nonzero(symbols, axis=1).argmax())
    count = min(len(taps), max(most_taps(int(cell.grid.has_pilot[user, block].sum())), 1))
    alone = [_with_pilot(cell.users[user], symbols[block])]
    return View(
        block, replace(cell, users=alone, prefixes=None, num_taps=count, first_tap=taps.start), [user], [user]
    )


def _with_pilot(user: User, pilot: Complex) -> User:
    """Return the user with one training block in place of its grid."""
    return replace(user, pilot=pilot, pilot_grid=None, data_mask=None)


def likely_taps(cell: Cell) -> range:
    """Return the stated delays, or those that hold most of a channel whose timing is right."""
    if cell.num_taps is not None:
        return range(cell.first_tap, cell.first_tap + cell.num_taps)
    reach = len(cell.delays)
    return range(cell.first_tap - int(reach * _EARLY), cell.first_tap + max(int(reach * _LATE), 1))


def _delays(cell: Cell, taps: range | None, pilots: int) -> range:
    taps = taps or likely_taps(cell)
    return taps if cell.num_taps is not None else taps[: max(most_taps(pilots), 1)]


def _apart(one: User, other: User) -> bool:
    return bool(
        one.sector and other.sector and abs(one.sector[0] - other.sector[0]) > one.sector[1] + other.sector[1]
    )
