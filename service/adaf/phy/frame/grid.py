"""The frame as a grid of B blocks by A subcarriers, on which each user sends pilots, data or nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaf.phy.errors import InputError
from adaf.phy.frame.users import NO_PILOT, User
from adaf.phy.numerics.arrays import Complex, Integer, Mask, any_along

# A user's channel is taken to hold still over the blocks that it is acquired from, so they are few:
# at most the first number, or the second if each holds only a few tones.
_FULL_BLOCKS, _SPARSE_BLOCKS = 4, 16
_FEWEST_PILOTS = 4  # One tap's worth: see `cell.most_taps`.
_RICH = 1 / 4  # A block with less than this share of the pilots of a user's richest holds only a few tones.


@dataclass(frozen=True, eq=False)
class Grid:
    """`pilots` (complex64, 0 where there is none) and `data` are [K, B, A].

    `starts` [B] is each block's first sample after its prefix, counted from the first block's.
    """

    pilots: Complex
    data: Mask
    starts: Integer

    @classmethod
    def of(cls, users: Sequence[User], prefixes: Integer, size: int, active: int) -> "Grid":
        """Lay out the first len(prefixes) blocks, of `size` samples each."""
        pilots = np.zeros((len(users), len(prefixes), active), np.complex64)
        for rows, user in zip(pilots, users, strict=True):
            rows[: len(user.known_symbols)] = user.known_symbols[: len(rows)]
        data = np.empty(pilots.shape, bool)
        data[:] = ~any_along(pilots, (0, 2))[:, None]
        for rows, user in zip(data, users, strict=True):
            if user.data_mask is not None:
                rows[:] = user.data_mask[: len(rows)]
        return cls(pilots, data, np.cumsum(prefixes + size) - prefixes[0] - size)

    @cached_property
    def has_pilot(self) -> Mask:
        """Where the pilots are, [K, B, A]."""
        size = np.abs(self.pilots)
        present: Mask = size > NO_PILOT * size.max(axis=(1, 2), keepdims=True)
        return present

    @cached_property
    def pilot_blocks(self) -> list[Integer]:
        """For each user, the blocks from which it is acquired: its richest, and free of data if it can be."""
        counts, busy = self.has_pilot.sum(axis=2), self.data.any(axis=(0, 2))
        popularity, chosen = np.count_nonzero(counts, axis=0), list[Integer]()
        for own, present in zip(counts, self.has_pilot, strict=True):
            band = present.any(axis=0).sum()
            clean = present[~busy].any(axis=0).sum() >= max(band / 2, _FEWEST_PILOTS)
            offered = np.flatnonzero((own > 0) & ~(busy & clean))
            # Among equals, blocks that others use too keep the joint fit small.
            shared = popularity[offered] * (own[offered] > own[offered].max() * _RICH)
            offered = offered[np.lexsort((offered, -own[offered], -shared))]
            covered = np.logical_or.accumulate(present[offered]).sum(axis=1)
            enough = 1 + int(np.argmax(covered == covered[-1]))
            rich = int((own[offered] > own.max() * _RICH).sum())
            chosen.append(np.sort(offered[: min(max(enough, min(rich, _FULL_BLOCKS)), _SPARSE_BLOCKS)]))
        return chosen


def stated_blocks(users: Sequence[User], prefixes: Sequence[int] | None, active: int) -> int | None:
    """Return the B on which all shapes agree, or None if nothing states one."""
    count, source = (None, "") if prefixes is None else (len(prefixes), "prefixes")
    for user in users:
        name = f"user {user.user_id!r}"
        if user.pilot is not None and user.pilot.shape != (active,):
            raise InputError(
                "wrong_shape",
                f"pilot of {name} has shape {list(user.pilot.shape)}; expected [{active}], "
                "one value per active subcarrier",
            )
        for field, values in (("pilot_grid", user.pilot_grid), ("data_mask", user.data_mask)):
            if values is None:
                continue
            if count is None and values.ndim == 2 and len(values):
                count, source = len(values), f"{field} of {name}"
            if values.shape != (count, active):
                blocks = f"as many blocks as {source} has" if count else "blocks"
                raise InputError(
                    "wrong_shape",
                    f"{field} of {name} has shape {list(values.shape)}; expected [{count or 'B'}, {active}]: "
                    f"{blocks}, by the active subcarriers",
                )
    return count


def check_placement(grid: Grid, users: Sequence[User], bins: Integer, size: int, reach: float) -> None:
    """Refuse data on top of the user's own pilots, or more than `reach` subcarriers from all of them."""
    for user, pilots, data in zip(users, grid.has_pilot, grid.data, strict=True):
        if (pilots & data).any():
            block, column = np.argwhere(pilots & data)[0]
            raise InputError(
                "pilot_on_data",
                f"user {user.user_id!r} has both a pilot and data in block {block}, at index {column} of "
                "active_subcarriers; expected data_mask to be 0 wherever the user has a pilot",
            )
        sounded, used = np.sort(bins[pilots.any(axis=0)]), bins[data.any(axis=0)]
        ring = np.concatenate([sounded[-1:] - size, sounded, sounded[:1] + size])
        above = np.searchsorted(ring, used)
        distances = np.minimum(ring[above] - used, used - ring[above - 1])
        # A released cell may have any pilot, so only a stated mask is held to this.
        if user.data_mask is not None and distances.max(initial=0) > reach:
            raise InputError(
                "data_without_pilots",
                f"user {user.user_id!r} has data on FFT bin {used[distances.argmax()]}, {distances.max()} "
                f"subcarriers from its nearest pilot; expected one within {reach:.0f}, to show the channel",
            )
