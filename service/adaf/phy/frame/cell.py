"""A cell: its numerology, its array and its users. Building one checks it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaf.phy.errors import InputError, check_integer, check_number
from adaf.phy.frame.grid import Grid, check_placement, stated_blocks
from adaf.phy.frame.pilots import lookalike_pairs
from adaf.phy.frame.qam import BIT_MAPPINGS, check_modulation
from adaf.phy.frame.users import User
from adaf.phy.numerics.arrays import Integer

# Data lie within N / L subcarriers of a pilot, which is as far as L taps stay coherent. Where L is not stated
# it is taken as 8, and half a 3GPP resource block is always allowed.
_ASSUMED_TAPS, _LEAST_REACH = 8, 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Cell:
    """M antennas, N subcarriers of which A are active, L taps and K users.

    `active_subcarriers` lists FFT bins, modulo N, in the order of pilots, symbols and bits (default:
    0 to N-1). Taps lie at delays `first_tap` to `first_tap` + L - 1; with no `num_taps`, each user's
    delays are found from the samples. `prefixes` lists each block's prefix, where they differ from
    `cp_length`. `bit_mapping` is "3gpp" or "802.11". `antenna_spacing` is in wavelengths.
    """

    num_antennas: int
    num_subcarriers: int
    num_taps: int | None = None
    cp_length: int
    users: Sequence[User]
    subcarrier_spacing_hz: float = 15000.0
    antenna_spacing: float = 0.5
    first_tap: int = 0
    modulation: str = "16qam"
    active_subcarriers: Sequence[int] | None = None
    prefixes: Sequence[int] | None = None
    bit_mapping: str = "3gpp"

    def __post_init__(self) -> None:
        object.__setattr__(self, "users", tuple(self.users))
        self._check_numerology()
        self._check_subcarriers()
        self._check_users()

    @cached_property
    def bins(self) -> Integer:
        """The active FFT bins [A], from 0 to N-1."""
        if self.active_subcarriers is None:
            return np.arange(self.num_subcarriers)
        return np.array([index % self.num_subcarriers for index in self.active_subcarriers], np.int64)

    @cached_property
    def delays(self) -> Integer:
        """The taps' delays [L] in samples: those stated, or those among which the users' are sought."""
        if self.num_taps is not None:
            return self.first_tap + np.arange(self.num_taps)
        # Echoes lie within the prefix, but the stated timing may be off to either side.
        prefix = int(np.clip(self.cp_length, self.num_subcarriers // 16, self.num_subcarriers // 4))
        return self.first_tap + np.arange(-(prefix // 2), prefix + prefix // 4 + 1)

    @cached_property
    def num_blocks(self) -> int | None:
        """B, or None for the paper's frame: one training block, then data for as long as the samples last."""
        return stated_blocks(self.users, self.prefixes, len(self.bins))

    @cached_property
    def grid(self) -> Grid:
        """The frame's grid. For the paper's frame, the training block and one of data."""
        return self.grid_of(self.num_blocks or 2)

    def grid_of(self, blocks: int) -> Grid:
        """Return the grid of the frame's first `blocks` blocks."""
        return Grid.of(self.users, self.prefixes_of(blocks), self.num_subcarriers, len(self.bins))

    def prefixes_of(self, blocks: int) -> Integer:
        """Return the prefixes [blocks] of the frame's first blocks."""
        return np.full(blocks, self.cp_length) if self.prefixes is None else np.array(self.prefixes[:blocks])

    @cached_property
    def pilot_blocks(self) -> Integer:
        """The blocks from which the users are acquired, ascending. An estimate needs them all."""
        return np.unique(np.concatenate(self.grid.pilot_blocks or [np.zeros(1, int)]))

    @cached_property
    def lookalikes(self) -> list[tuple[int, int]]:
        """The pairs of users that only space can tell apart, because they share their pilots."""
        if len(self.users) < 2:
            return []
        # Delays that are found need room between two users: a quarter of those searched.
        taps = self.num_taps or -(-len(self.delays) // 4)
        return lookalike_pairs(self.grid.pilots[:, self.pilot_blocks], self.bins, self.num_subcarriers, taps)

    def in_scale(self) -> "Cell":
        """Return the cell with unit power for any pilots that cannot have been sent at their scale."""
        users = [user.in_scale() for user in self.users]
        return self if users == list(self.users) else replace(self, users=users)

    def user_indices(self, user_ids: Sequence[str] | None) -> list[int]:
        """Return the named users' positions in the cell's order; None names them all."""
        if user_ids is None:
            return list(range(len(self.users)))
        known = {user.user_id: index for index, user in enumerate(self.users)}
        if isinstance(user_ids, str) or not user_ids:
            raise InputError("invalid_value", f"user_ids is {user_ids!r}; expected a list of at least one id")
        _refuse_repeats("user_ids", user_ids)
        for user_id in user_ids:
            if user_id not in known:
                raise InputError(
                    "unknown_user", f"user {user_id!r} is not in the cell; expected one of {[*known]}"
                )
        return sorted(known[user_id] for user_id in user_ids)

    def check_search(self, max_cfo: float) -> None:
        """Refuse a search for users that this cell cannot give."""
        check_number("max_cfo (subcarrier spacings)", max_cfo, 1e-6, self.num_subcarriers / 2)
        if not self.users:
            raise InputError("no_users", "the cell has 0 users; expected at least 1")

    def _check_numerology(self) -> None:
        check_integer("num_antennas", self.num_antennas, 1)
        check_integer("num_subcarriers", self.num_subcarriers, 4)
        size = self.num_subcarriers
        if self.num_taps is not None:
            check_integer("num_taps", self.num_taps, 1)
        check_integer("cp_length", self.cp_length, 0, size)
        check_integer("first_tap", self.first_tap, -size, size)
        check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 1e-6, 1e12)
        check_number("antenna_spacing (wavelengths)", self.antenna_spacing, 0.01, 10)
        check_modulation("modulation", self.modulation)
        if self.bit_mapping not in BIT_MAPPINGS:
            raise InputError(
                "invalid_value", f"bit_mapping is {self.bit_mapping!r}; expected one of {[*BIT_MAPPINGS]}"
            )
        if self.prefixes is not None:
            check_integer("the length of prefixes", len(self.prefixes), 1)
            for prefix in self.prefixes:
                check_integer("an entry of prefixes", prefix, 0, size)
            object.__setattr__(self, "prefixes", tuple(map(int, self.prefixes)))

    def _check_subcarriers(self) -> None:
        if self.active_subcarriers is not None:
            for index in self.active_subcarriers:
                check_integer("an entry of active_subcarriers", index)
            object.__setattr__(self, "active_subcarriers", tuple(map(int, self.active_subcarriers)))
            values, counts = np.unique(self.bins, return_counts=True)
            if (counts > 1).any():
                raise InputError(
                    "duplicate_subcarrier",
                    f"active_subcarriers names bin {values[counts > 1][0]} twice (modulo "
                    f"{self.num_subcarriers}); expected each bin once",
                )
        self._check_taps("the cell has", len(self.bins), most_taps(len(self.bins)))

    def _check_taps(self, holder: str, pilots: int, most: int) -> None:
        if (self.num_taps or 1) > most:
            stated = f"num_taps is {self.num_taps}" if self.num_taps else "a channel has at least one tap"
            raise InputError(
                "too_many_taps", f"{stated}, but {holder} {pilots} pilots; expected at most {most} taps"
            )

    def _check_users(self) -> None:
        _refuse_repeats("users", [user.user_id for user in self.users])
        grid, size = self.grid, self.num_subcarriers
        check_placement(
            grid, self.users, self.bins, size, max(size / (self.num_taps or _ASSUMED_TAPS), _LEAST_REACH)
        )
        for user, present, blocks in zip(self.users, grid.has_pilot, grid.pilot_blocks, strict=True):
            name, subcarriers = f"user {user.user_id!r}", int(present.any(axis=0).sum())
            self._check_taps(f"{name} sends", subcarriers, min(subcarriers, most_taps(present[blocks].sum())))
            if user.training is not None and user.training.covariance.shape != (self.num_antennas,) * 2:
                raise InputError(
                    "wrong_shape",
                    f"the trained covariance of {name} has shape {list(user.training.covariance.shape)}; "
                    f"expected {[self.num_antennas] * 2}",
                )
        for first, second in ((self.users[i], self.users[j]) for i, j in self.lookalikes):
            one, other = first.sector, second.sector
            if one and other and abs(one[0] - other[0]) <= one[1] + other[1]:
                raise InputError(
                    "identical_pilots",
                    f"users {first.user_id!r} and {second.user_id!r} have identical pilots (but for a gain "
                    f"or a delay inside the taps) and overlapping sectors, at {one[0]:g}° and "
                    f"{other[0]:g}°; expected different pilots or separate sectors",
                )
            # Users with a lone training block can still be sounded one at a time, which gives their sectors.
            if not (one and other) and self.num_blocks is not None:
                raise InputError(
                    "identical_pilots",
                    f"users {first.user_id!r} and {second.user_id!r} have identical pilots (but for a gain "
                    "or a delay inside the taps), so nothing tells them apart; expected different pilots, "
                    "or separate sectors in aoa_deg",
                )


def most_taps(pilots: int) -> int:
    """The CFO shows only in what the taps cannot explain, so some pilots must be left over."""
    return max(min(pilots - 3, 3 * pilots // 4), 0)


def _refuse_repeats(field: str, user_ids: Sequence[str]) -> None:
    for user_id, count in Counter(user_ids).items():
        if count > 1:
            raise InputError(
                "duplicate_user", f"{field} names user {user_id!r} {count} times; expected it once"
            )
