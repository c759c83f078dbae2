"""A way to read a slot, what came of it, and a change to it that may help."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.resources import check_fit
from adaf.nr.results import PuschUser
from adaf.nr.slot.records import Symbols
from adaf.phy.errors import InputError, Notice
from adaf.phy.numerics.arrays import Complex, Real

_SPOILT = 2.5  # A symbol's errors, over the usual.
_SLOTS_AHEAD = 4  # A slot that was sampled four times too fast is so long.
_CARRIER_FIELDS = ("slot_number", "first_common_resource_block")


@dataclass(frozen=True, eq=False)
class Reading:
    """A slot in `stream` [T, M]. It may `start` before the first sample, and end after the last.

    `origin` is the place of the stream's first sample among the caller's.
    """

    stream: Complex
    carrier: Carrier
    grants: tuple[Grant, ...]
    start: int
    max_cfo: float
    origin: int = 0

    def at(self, start: int) -> "Reading":
        """Return the reading with this start, and with only the samples that a cure may need."""
        first, stop = (
            max(start - self.carrier.num_samples, 0),
            start + _SLOTS_AHEAD * self.carrier.num_samples,
        )
        return replace(self, stream=self.stream[first:stop], start=start - first, origin=self.origin + first)

    def amended(self, changes: Mapping[str, Any], user_ids: Collection[str]) -> "Reading | None":
        """Return the reading with other fields of the carrier and of some grants, if those are legal."""
        shared = {name: value for name, value in changes.items() if name in _CARRIER_FIELDS}
        own = {name: value for name, value in changes.items() if name not in shared}
        try:
            carrier = replace(self.carrier, **shared) if shared else self.carrier
            grants = [
                replace(grant, soft_buffer=None, **own) if own and grant.user_id in user_ids else grant
                for grant in self.grants
            ]
            for grant in grants:
                check_fit(carrier, grant)
        except InputError:
            return None
        return replace(self, carrier=carrier, grants=tuple(grants))


class Heard(NamedTuple):
    """A user's result, with its CFO `within` symbols, and whether its `turn` between them `contradicts` that.

    `symbols` are its equalised data, and `errors` [14] their error power by symbol, or NaN.
    """

    user: PuschUser
    within: float = 0.0
    within_std: float = 0.0
    turn: float | None = None
    contradicts: bool = False
    symbols: Symbols | None = None
    errors: Real | None = None

    @property
    def found(self) -> bool:
        return self.user.status == "ok"

    @property
    def passed(self) -> bool:
        user = self.user
        carried = any(part is not None for part in (user.harq_ack, user.csi1, user.csi2))
        return carried if user.crc_ok is None else user.crc_ok

    @property
    def spoilt_symbols(self) -> tuple[int, ...]:
        """The symbols whose errors stand far above those of the first few."""
        errors = np.array([]) if self.errors is None else self.errors
        sent = errors[np.isfinite(errors)]
        return tuple(np.flatnonzero(errors > _SPOILT * np.median(sent[:3])).tolist()) if len(sent) else ()

    @property
    def settled(self) -> bool:
        return self.passed and not self.contradicts


Outcome = Mapping[str, Heard]
Receive = Callable[[Reading], Outcome]


class Cure(NamedTuple):
    """A `reading` to try, and what to say if it helps a user: a notice, or a function of the user's result.

    It helps if the CRC passes, or the SINR rises by `gain_db`. With None, which suits a change that nothing
    else speaks for, only the CRC counts. A cure that `mends` contradicts no field, so its results are given.
    """

    reading: Reading
    notice: Notice | Callable[[Heard], Notice | None]
    gain_db: float | None = 3.0
    mends: bool = False
