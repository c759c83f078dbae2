"""A user: what it sends, and what is known of where it is. Building one checks it."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from adaf.phy.errors import InputError, check_number
from adaf.phy.frame.qam import check_modulation
from adaf.phy.numerics.arrays import Array, Complex, Integer

DEFAULT_SPREAD_DEG = 10.0
NO_PILOT = 1e-3  # Of the largest pilot. Anything smaller is rounding error in a table.
_MOST_BOOST = 16.0  # Of pilots over data, in amplitude.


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
    """A single-antenna user.

    Attributes:
        pilot: Its symbols [A] in the frame's first block.
        pilot_grid: In place of `pilot`: its known symbols [B, A] as sent, and 0 elsewhere.
        data_mask: 1 where it sends data, [B, A]. By default it fills every block that holds no pilots.
        modulation: Overrides the cell's.
        aoa_deg: Its mean angle from the array axis.
        angular_spread_deg: The sector's half-width. It is 10 where only the angle is given.
    """

    user_id: str
    pilot: Complex | None = None
    _: KW_ONLY
    aoa_deg: float | None = None
    angular_spread_deg: float | None = None
    training: Training | None = None
    pilot_grid: Complex | None = None
    data_mask: Integer | None = None
    modulation: str | None = None

    transform_precoding: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.user_id, str) or not self.user_id:
            raise InputError("invalid_value", f"user_id is {self.user_id!r}; expected a non-empty string")
        name = f"user {self.user_id!r}"
        self._check_pilots(name)
        if self.data_mask is not None:
            object.__setattr__(self, "data_mask", _checked_mask(f"data_mask of {name}", self.data_mask))
        if self.modulation is not None:
            check_modulation(f"modulation of {name}", self.modulation)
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

    @property
    def known_symbols(self) -> Complex:
        """Whichever of `pilot` and `pilot_grid` was given, as rows [*, A] from the first block on."""
        return np.asarray(self.pilot)[None] if self.pilot_grid is None else self.pilot_grid

    def in_scale(self) -> "User":
        """Return the user, with its pilots brought to unit power if they are far from it, as integers are."""
        symbols = self.known_symbols.astype(np.complex128)
        sizes = np.abs(symbols)
        size = float(np.sqrt(np.mean(sizes[sizes > NO_PILOT * sizes.max()] ** 2)))
        if 1 / _MOST_BOOST < size < _MOST_BOOST:
            return self
        symbols /= size
        return (
            replace(self, pilot=symbols[0]) if self.pilot_grid is None else replace(self, pilot_grid=symbols)
        )

    def _check_pilots(self, name: str) -> None:
        if self.pilot is None and self.pilot_grid is None:
            raise InputError("missing_field", f"{name} has no pilots; expected pilot or pilot_grid")
        if self.pilot is not None and self.pilot_grid is not None:
            raise InputError("conflicting_fields", f"{name} has both pilot and pilot_grid; expected one")
        field = "pilot" if self.pilot_grid is None else "pilot_grid"
        object.__setattr__(self, field, _checked_symbols(f"{field} of {name}", getattr(self, field)))


class PrecodedUser(User):
    """A DFT-s-OFDM user: a block's data go through one unitary DFT, in the order of the subcarriers."""

    transform_precoding = True


def _as_array(field: str, values: object, dtype: type) -> Array:
    try:
        with np.errstate(over="ignore"):
            return np.array(values, dtype, order="C")
    except (TypeError, ValueError):
        raise InputError("invalid_value", f"{field} is not an array of numbers; expected one") from None


def _checked_symbols(field: str, values: Complex) -> Complex:
    symbols = _as_array(field, values, np.complex64)
    with np.errstate(over="ignore"):
        finite = np.isfinite(np.abs(symbols))
    if not finite.all():
        index = ", ".join(map(str, np.unravel_index(np.argmin(finite), finite.shape)))
        raise InputError(
            "non_finite", f"{field} has NaN or infinity at index {index}; expected finite values"
        )
    if not symbols.any():
        raise InputError("all_zeros", f"{field} is all zeros; expected the pilots that the user sends")
    symbols.flags.writeable = False
    return symbols


def _checked_mask(field: str, values: Integer) -> Integer:
    given = _as_array(field, values, np.complex64)
    mask = np.array(given == 1, np.uint8)
    if (given != mask).any():
        raise InputError("invalid_value", f"{field} holds values other than 0 and 1; expected only those")
    mask.flags.writeable = False
    return mask
