"""Refusals and doubts, each with a stable code."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Input that cannot be processed. `detail` names the field, what came and what was expected."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


@dataclass(frozen=True, slots=True)
class Notice:
    """A doubt about a result that still stands: one entry of `warnings`.

    `fields` are the caller's fields to check, and `values` what some of them were found to be. `user_ids`
    are the users that it concerns, if not all, and `blocks` the blocks or symbols that it names.
    """

    code: str
    detail: str
    fields: tuple[str, ...] = ()
    values: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    user_ids: tuple[str, ...] = ()
    blocks: tuple[int, ...] = ()


def name_runs(noun: str, indices: Iterable[int]) -> str:
    """Return "antenna 3" or "antennas 3, 8-15", for ascending `indices`."""
    runs = [
        [index for _, index in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    ]
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return f"{noun}{'s' * (sum(map(len, runs)) > 1)} " + ", ".join(parts)


def check_number(field: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but a finite number from `low` to `high`."""
    real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
    if not (real and low <= value <= high and value not in (math.inf, -math.inf)):  # type: ignore[operator]
        raise InputError("invalid_value", f"{field} is {value!r}; expected a finite number{_span(low, high)}")


def check_integer(field: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but an integer from `low` to `high`."""
    whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not (whole and low <= int(value) <= high):  # type: ignore[call-overload]
        raise InputError("invalid_value", f"{field} is {value!r}; expected an integer{_span(low, high)}")


def _span(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:g} to {high:g}"
    return f" of at least {low:g}" if low > -math.inf else ""
