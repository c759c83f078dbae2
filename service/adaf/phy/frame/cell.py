"""A cell: its numerology, its array and its users. Building one checks it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from adaf.phy.errors import InputError, check_integer, check_number
from adaf.phy.frame.pilots import lookalike_pairs
from adaf.phy.frame.qam import BITS_PER_SYMBOL
from adaf.phy.numerics.arrays import Complex, Integer

DEFAULT_SPREAD_DEG = 10.0


@dataclass(frozen=True, eq=False)
class Training:
    """What training has learned of one user.

    `covariance` is E[hᴴh] over the channel's rows h, complex64 [M, M], with trace M.
    `weight` counts the observations in it, after forgetting.
    """

    covariance: Complex
    weight: float


@dataclass(frozen=True, eq=False)
class User:
    """A single-antenna user: its `pilot` [A] and, if known, its sector.

    `aoa_deg` is measured from the array axis. `angular_spread_deg` is the sector's half-width,
    and is 10 where only the angle is given.
    """

    user_id: str
    pilot: Complex
    _: KW_ONLY
    aoa_deg: float | None = None
    angular_spread_deg: float | None = None
    training: Training | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.user_id, str) or not self.user_id:
            raise InputError("invalid_value", f"user_id is {self.user_id!r}; expected a non-empty string")
        name = f"user {self.user_id!r}"
        object.__setattr__(self, "pilot", _checked_pilot(name, self.pilot))
        if self.angular_spread_deg is not None:
            check_number(f"angular_spread_deg of {name}", self.angular_spread_deg, 0, 90)
        if self.aoa_deg is not None:
            check_number(
                f"aoa_deg of {name} (degrees from the array axis, broadside 90)", self.aoa_deg, 0, 180
            )
            if self.angular_spread_deg is None:
                object.__setattr__(self, "angular_spread_deg", DEFAULT_SPREAD_DEG)

    @property
    def sector(self) -> tuple[float, float] | None:
        """The mean angle and half-width in degrees, if known."""
        if self.aoa_deg is None or self.angular_spread_deg is None:
            return None
        return self.aoa_deg, self.angular_spread_deg


@dataclass(frozen=True, eq=False, kw_only=True)
class Cell:
    """M antennas, N subcarriers of which A are active, L taps and K users.

    `active_subcarriers` lists FFT bins, modulo N, in the order of pilots, symbols and bits (default:
    0 to N-1). Taps lie at delays `first_tap` to `first_tap` + L - 1. `antenna_spacing` is in wavelengths.
    """

    num_antennas: int
    num_subcarriers: int
    num_taps: int
    cp_length: int
    users: Sequence[User]
    subcarrier_spacing_hz: float = 15000.0
    antenna_spacing: float = 0.5
    first_tap: int = 0
    modulation: str = "16qam"
    active_subcarriers: Sequence[int] | None = None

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
        """The taps' delays [L] in samples."""
        return self.first_tap + np.arange(self.num_taps)

    @cached_property
    def lookalikes(self) -> list[tuple[int, int]]:
        """The pairs of users that only space can tell apart, because they share a pilot."""
        if len(self.users) < 2:
            return []
        pilots = np.stack([user.pilot for user in self.users])
        return lookalike_pairs(pilots, self.bins, self.num_subcarriers, self.num_taps)

    def user_indices(self, user_ids: Sequence[str] | None) -> list[int]:
        """Return the named users' positions in the cell's order; None names them all."""
        known = {user.user_id: index for index, user in enumerate(self.users)}
        if user_ids is None:
            return list(known.values())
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
        check_integer("num_taps", self.num_taps, 1)
        check_integer("cp_length", self.cp_length, 0, size)
        check_integer("first_tap", self.first_tap, -size, size)
        check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 1e-6, 1e12)
        check_number("antenna_spacing (wavelengths)", self.antenna_spacing, 0.01, 10)
        if self.modulation not in BITS_PER_SYMBOL:
            raise InputError(
                "invalid_value", f"modulation is {self.modulation!r}; expected one of {[*BITS_PER_SYMBOL]}"
            )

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
        self._check_taps("the cell has", len(self.bins))

    def _check_taps(self, holder: str, pilots: int) -> None:
        # The CFO shows only in what the taps cannot explain, so some pilots must be left over.
        most = min(pilots - 3, 3 * pilots // 4)
        if self.num_taps > most:
            raise InputError(
                "too_many_taps",
                f"num_taps is {self.num_taps}, but {holder} {pilots} pilots; "
                f"expected at most {max(most, 0)} taps",
            )

    def _check_users(self) -> None:
        _refuse_repeats("users", [user.user_id for user in self.users])
        for user in self.users:
            name = f"user {user.user_id!r}"
            if user.pilot.shape != self.bins.shape:
                raise InputError(
                    "wrong_shape",
                    f"pilot of {name} has shape {list(user.pilot.shape)}; expected [{len(self.bins)}], "
                    "one value per active subcarrier",
                )
            size = np.abs(user.pilot)
            self._check_taps(f"{name} sends", int((size > 1e-3 * size.max()).sum()))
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


def _checked_pilot(name: str, values: Complex) -> Complex:
    with np.errstate(over="ignore"):
        pilot = np.array(values, np.complex64)
        finite = np.isfinite(np.abs(pilot))
    if not finite.all():
        raise InputError(
            "non_finite",
            f"pilot of {name} has NaN or infinity at index {np.argmin(finite)}; expected finite values",
        )
    if not pilot.any():
        raise InputError(
            "all_zeros", f"pilot of {name} is all zeros; expected the symbols that the user sends"
        )
    pilot.flags.writeable = False
    return pilot


def _refuse_repeats(field: str, user_ids: Sequence[str]) -> None:
    for user_id, count in Counter(user_ids).items():
        if count > 1:
            raise InputError(
                "duplicate_user", f"{field} names user {user_id!r} {count} times; expected it once"
            )
