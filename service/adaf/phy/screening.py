"""Checks samples once, and brings them to the scale and type that the methods expect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from adaf.phy.arrays import Complex
from adaf.phy.cell import Cell
from adaf.phy.errors import InputError, Notice


@dataclass(frozen=True, slots=True, eq=False)
class Screened:
    """`frame` is the input times `gain`, without the `dropped` antennas: C-contiguous complex64."""

    frame: Complex
    gain: float
    dropped: tuple[int, ...]
    warnings: tuple[Notice, ...]


def screen(frame: Complex, cell: Cell, ignore_antennas: Sequence[int], *, field: str) -> Screened:
    dropped = tuple(sorted(ignore_antennas))
    kept = np.delete(frame, dropped, axis=2) if dropped else frame
    power = np.vdot(kept, kept).real / kept.size
    if not np.isfinite(power):
        raise InputError("non_finite", f"{field} has NaN or infinity; expected finite samples")
    if power == 0:
        raise InputError("all_zeros", f"{field} is all zeros; expected received samples")
    gain = float(power) ** -0.5
    return Screened(np.ascontiguousarray(kept * gain, np.complex64), gain, dropped, ())
